package actions_test

import (
	"flag"
	"os"
	"testing"
)

// TestMain widens the default parallelism: the fault tests spend their time waiting on calls that hang.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "8")
	os.Exit(m.Run())
}
