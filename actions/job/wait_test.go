package job

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/remote"
)

func TestPatienceEndsOnlyAnUnbrokenWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &patience{limit: 5 * time.Minute}
		givesUpWithin := func(span time.Duration) bool {
			for end := time.Now().Add(span); !time.Now().After(end); time.Sleep(2 * time.Second) {
				if remote.Refused(p.bear(errors.New("waiting"), true)) {
					return true
				}
			}
			return false
		}
		expect.Equal(t, givesUpWithin(4*time.Minute), false)
		expect.Equal(t, remote.Refused(p.bear(errors.New("running"), false)), false)
		expect.Equal(t, givesUpWithin(4*time.Minute), false)
		time.Sleep(time.Hour) // Until another run.
		expect.Equal(t, givesUpWithin(4*time.Minute), false)
		expect.Equal(t, givesUpWithin(time.Minute), true)
		expect.Equal(t, givesUpWithin(4*time.Minute), false) // After a resume.

		p.limit = 0
		expect.Equal(t, givesUpWithin(time.Hour), false)
	})
}
