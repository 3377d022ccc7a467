package e2e

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

func TestKubectlWorksAgainstTheStandIn(t *testing.T) {
	r := newRig(t)
	home := t.TempDir()
	kubectl := func(status int, kubeconfig, args string) string {
		cmd := exec.CommandContext(r.ctx, "kubectl", append([]string{"--kubeconfig", r.Path(kubeconfig), "--context", "nuremberg"}, strings.Fields(args)...)...)
		cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + home}
		return r.wait(status, r.spawn(cmd))
	}
	expect.Has(t, kubectl(0, "admin.kubeconfig", "get deploy,sts"), "deployment.apps/api 0/0", "statefulset.apps/search 0/0")
	kubectl(0, "admin.kubeconfig", "scale deploy/api --replicas=3")
	kubectl(0, "admin.kubeconfig", "scale sts search --current-replicas=0 --replicas=2")
	expect.Equal(t, kubectl(0, "admin.kubeconfig", "get deploy api -o jsonpath={.spec.replicas}"), "3")
	expect.Equal(t, r.west.Kubernetes.Get("search").Replicas, 2)
	expect.Has(t, kubectl(1, "admin.kubeconfig", "get deploy absent"), "NotFound")
	expect.Has(t, kubectl(1, "kubeconfig", "get deploy -n kube-system"), "Forbidden")
}

// demo starts the lab's program in a temporary folder of its own, as an ordinary user.
func demo(t *testing.T, args ...string) (p *lab.Process, tmp string) {
	tmp, err := os.MkdirTemp("", "demo-")
	expect.OK(t, errors.Join(err, os.Chmod(tmp, 0o777)))
	cmd := exec.Command(filepath.Join(bin, "failover-lab"), append([]string{"demo"}, args...)...)
	cmd.Dir, cmd.Env = tmp, []string{"PATH=" + os.Getenv("PATH"), "TMPDIR=" + tmp}
	if cmd.SysProcAttr = (&syscall.SysProcAttr{Setpgid: true}); os.Geteuid() == 0 {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: 65534, Gid: 65534}
	}
	p, err = lab.Spawn(cmd)
	expect.OK(t, err)
	t.Cleanup(func() {
		p.Stop(syscall.SIGTERM)
		_ = os.RemoveAll(tmp)
	})
	return p, tmp
}

func empty(t *testing.T, dir string) {
	left, err := os.ReadDir(dir)
	expect.OK(t, err)
	expect.Equal(t, len(left), 0)
}

func TestTheDemo(t *testing.T) {
	t.Parallel()
	p, tmp := demo(t)
	status := p.Wait()
	expect.Has(t, p.Output(), "http://127.0.0.1:", "DESTROYING helsinki", "Downtime seen by the client", "Rows lost: ")
	expect.Equal(t, status, 0)
	empty(t, tmp)
}

func TestTheDemoOfTheGuards(t *testing.T) {
	t.Parallel()
	p, tmp := demo(t, "--back", "--silent")
	status := p.Wait()
	expect.Has(t, p.Output(), "stops its database", "The last write at helsinki", "The first write at nuremberg", "never both",
		"Rows lost by the failback: 0 of", "now in a CSV file", "Every acknowledged row")
	expect.Equal(t, status, 0)
	empty(t, tmp)
}

func TestAKeptLabObeysAndCleansUpAfterCtrlC(t *testing.T) {
	t.Parallel()
	p, tmp := demo(t, "--keep")
	printed := func(pattern string) (match []string) {
		expect.OK(t, lab.Await(t.Context(), func() error {
			if match = regexp.MustCompile(pattern).FindStringSubmatch(p.Output()); match == nil {
				return errors.New(p.Output())
			}
			return nil
		}))
		return match
	}
	helper, dir := printed(`lab\(\) .*`)[0], printed(` do (\S+) `)[1]
	output(t, exec.Command("bash", "-ec", helper+"; lab destroy helsinki"))
	printed("failed_over")
	port := strings.Split(read(t, dir+"/nuremberg/data/postmaster.pid"), "\n")[3]

	// A terminal signals the whole group.
	expect.OK(t, syscall.Kill(-p.PID(), syscall.SIGINT))
	expect.Equal(t, p.Wait(), 0)
	empty(t, tmp)
	_, err := net.Dial("tcp", "127.0.0.1:"+port)
	expect.Has(t, err, "refused")
}
