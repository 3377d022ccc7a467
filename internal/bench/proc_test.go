package bench

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

func proc(b *testing.B, p *lab.Process, name string) string {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.PID(), name))
	expect.OK(b, err)
	return string(text)
}

// number returns what follows label in text.
func number(b *testing.B, text, label string) float64 {
	value, err := strconv.ParseFloat(regexp.MustCompile(label + `\s*(\S+)`).FindStringSubmatch(text)[1], 64)
	expect.OK(b, err)
	return value
}

// cpu is the time that a process has used, in user and kernel mode. Linux counts it in hundredths of a second.
func cpu(b *testing.B, p *lab.Process) time.Duration {
	_, fields, _ := strings.Cut(proc(b, p, "stat"), ") ")
	var user, system int64
	_, err := fmt.Sscan(strings.Join(strings.Fields(fields)[11:], " "), &user, &system)
	expect.OK(b, err)
	return time.Duration(user+system) * 10 * time.Millisecond
}

// privateMB leaves out the pages of the program's file, which the kernel shares and can drop.
func privateMB(b *testing.B, p *lab.Process) float64 {
	return number(b, proc(b, p, "status"), "RssAnon:") * 1024 / 1e6
}
