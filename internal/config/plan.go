package config

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/internal/dnsname"
	"failover-monitor/internal/tomlfile"
	"failover-monitor/probes"
)

// plan builds the steps and checks their order.
func (d *decoder) plan(c *Config) {
	var sites []actions.Site
	for _, name := range slices.Sorted(maps.Keys(c.Sites)) {
		s := c.Sites[name]
		sites = append(sites, actions.Site{
			Name: name, Addresses: s.Addresses, Postgres: s.Postgres, Vault: s.Vault, Kubeconfig: s.Kubeconfig, Context: s.Context,
			Probes: checks(s.Probes),
		})
	}
	d.steps(c.Steps, sites)
	for i := range c.Hooks {
		hook, key := &c.Hooks[i], tomlfile.Item("hooks", i)
		if hook.Settings == nil {
			continue
		}
		hook.Name = cmp.Or(hook.Name, fmt.Sprintf("%s-%d", hook.Kind, i+1))
		role := d.build(key, &hook.Step, sites).Role
		if _, ok := hook.Stage.Step.(actions.Hook); !ok {
			d.Report(tomlfile.Child(key, "kind"), "this kind cannot be a hook; use exec or webhook")
		} else if role.Irreversible() || hook.OnFailure != "" {
			d.Report(key, "a hook is no part of a run, so it has no role and no on_failure; remove those, or move it to [[steps]]")
		}
	}
}

func checks(all []Probe) map[string]func(context.Context) error {
	checks := map[string]func(context.Context) error{}
	for _, p := range all {
		checks[p.Name] = func(ctx context.Context) error {
			if result := p.Probe.Check(ctx); result.State != probes.Up {
				return errors.New(result.Cause)
			}
			return nil
		}
	}
	return checks
}

// order is the sequence that irreversible steps must keep.
var order = []actions.Role{actions.Fence, actions.Promote, actions.Route}

func (d *decoder) steps(steps []Step, sites []actions.Site) {
	named, kinds := map[string]bool{}, map[string]int{}
	reached, latest := 0, ""
	for i := range steps {
		step, key := &steps[i], tomlfile.Item("steps", i)
		if step.Settings == nil {
			continue
		}
		if kinds[step.Kind]++; step.Name == "" && kinds[step.Kind] > 1 {
			step.Name = fmt.Sprintf("%s-%d", step.Kind, kinds[step.Kind])
		}
		if step.Name = cmp.Or(step.Name, step.Kind); named[step.Name] {
			d.Addf(tomlfile.Child(key, "name"), "another step is called %q; rename one", step.Name)
		}
		named[step.Name] = true

		role := d.build(key, step, sites).Role
		if role == actions.Promote && step.OnFailure == "continue" {
			d.Addf(tomlfile.Child(key, "on_failure"), "traffic must not go to a site that cannot take writes, so this step always halts; remove the key")
		}
		if rank := slices.Index(order, role); rank >= reached {
			reached, latest = rank, step.Name
		} else if rank >= 0 {
			d.Report(key, fmt.Sprintf("comes after %s, but the old site must be fenced first, then the new one promoted, and only then traffic moved; move it up", latest))
		}
	}
}

func (d *decoder) build(key string, step *Step, sites []actions.Site) actions.Traits {
	built, problems := step.Settings.Build(sites)
	for _, p := range problems {
		at := tomlfile.Child(key, p.Key)
		if p.Site != "" {
			at = "sites." + p.Site + "." + p.Key
		}
		if d.Sound(at) {
			d.Report(at, p.Text)
		}
	}
	// The digest covers what decides the step's effect. Its time, its secrets and how it is reached may change.
	var covered []string
	for at, value := range d.Plain {
		if name, ok := strings.CutPrefix(at, key+"."); ok && name != "timeout" {
			covered = append(covered, name+"="+value)
		}
	}
	traits := built.Traits()
	for _, site := range sites {
		if traits.Role == actions.Route {
			covered = append(covered, fmt.Sprint(site.Name, site.Addresses))
		}
	}
	slices.Sort(covered)
	step.Stage = actions.Stage{
		Name: step.Name, Step: built, Timeout: cmp.Or(step.Timeout, traits.Timeout), Digest: digest(fmt.Sprintf("%q", covered)),
		Halt: step.OnFailure == "halt" || traits.Role == actions.Promote || (traits.Role == actions.Fence && step.OnFailure == ""),
	}
	return traits
}

// movedNames refuses anything that would follow a name which the plan moves: after a
// failover it would look at the other site.
func (d *decoder) movedNames(c *Config) {
	var moved []string
	for _, step := range c.Steps {
		if step.Stage.Step != nil {
			moved = append(moved, step.Stage.Step.Traits().Names...)
		}
	}
	refuse := func(key, host, cure string) {
		if slices.ContainsFunc(moved, func(record string) bool { return dnsname.Covers(record, host) }) {
			d.Report(key, fmt.Sprintf("follows %s, a name that the plan moves to the other site; %s", host, cure))
		}
	}
	const ownName = "use a name that belongs to this site alone"
	for _, name := range slices.Sorted(maps.Keys(c.Sites)) {
		site, key := c.Sites[name], tomlfile.Child("sites", name)
		for i, p := range site.Probes {
			if p.Probe != nil && d.Sound(tomlfile.Item(tomlfile.Child(key, "probes"), i)) {
				refuse(tomlfile.Item(tomlfile.Child(key, "probes"), i), p.Probe.Host(), `pin it to this site with connect = "<an address of `+name+`>"`)
			}
		}
		for i, address := range site.Addresses {
			refuse(tomlfile.Item(tomlfile.Child(key, "addresses"), i), address, ownName)
		}
		refuse(tomlfile.Child(key, "postgres"), hostOf(site.Postgres), ownName)
		refuse(tomlfile.Child(key, "vault"), hostOf(site.Vault), ownName)
		refuse(tomlfile.Child(key, "guard"), hostOf(site.Guard), ownName)
	}
	for i, canary := range c.Detect.Canaries {
		refuse(tomlfile.Item("detect.canaries", i), hostOf(canary), "a canary must be outside both sites")
	}
}

func hostOf(address string) string {
	host, _ := Endpoint(address)
	return host
}
