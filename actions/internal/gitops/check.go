package gitops

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/kube"
	"failover-monitor/internal/remote"
)

const (
	grant = "grants/kubernetes-gitops.yaml"
	// A person annotates an object with vouchKey and vouched where it is ignored by settings that we cannot read.
	vouchKey, vouched = "failover-monitor/gitops", "ignored"
)

func read[P policy](ctx context.Context, c kube.Client, from source) (policy, error) {
	return kube.Open[P](c, from.owner, from.namespace).Get(ctx, from.name)
}

// threat is an owner that has, or may have, some of an object's fields in Git.
type threat struct {
	Object
	from source
}

// reading is an owner's policy, or why that is unknown.
type reading struct {
	policy
	err error
}

// Check adds to plan a finding for each object whose change would be reverted, and lines for what it could not find out.
// It reads each owner once, and asks nothing if no field may be in Git.
func (s Settings) Check(ctx context.Context, c kube.Client, plan *actions.Plan, objects ...Object) {
	var threats []threat
	var owners []source
	var d doubts
	for _, o := range objects {
		for _, from := range s.sources(o) {
			t := threat{o, from}
			t.Fields = slices.DeleteFunc(slices.Clone(o.Fields), func(f Field) bool { return from.declares(o.Meta, f) == no })
			switch switched := s.Suspend && from.off != ""; {
			case len(t.Fields) == 0, switched && from.tool != helmRelease:
			case switched:
				d.unless(t, upgraded)
			case o.Meta.Annotations[vouchKey] == vouched:
				d.add(fmt.Sprintf("that %s ignores the change, as %s says", from, vouchKey), o)
			default:
				if threats = append(threats, t); !slices.Contains(owners, from) {
					owners = append(owners, from)
				}
			}
		}
	}
	readings := make([]reading, len(owners))
	_ = remote.Each(owners, func(i int, from source) error {
		readings[i].policy, readings[i].err = from.read(ctx, c, from)
		return nil
	})
	for _, t := range threats {
		t.report(c.Site, readings[slices.Index(owners, t.from)], plan, &d)
	}
	for _, doubt := range d {
		plan.Unproven = append(plan.Unproven, fmt.Sprintf("%s, for %s at %s", doubt.claim, strings.Join(doubt.objects, ", "), c.Site))
	}
}

func (t threat) report(site string, r reading, plan *actions.Plan, d *doubts) {
	var worst verdict
	var pointers []string
	certain := false
	for _, f := range t.Fields {
		v := verdict{when: "unless it ignores that"}
		if r.err == nil {
			v = r.judge(t.Object, f)
		}
		if v.when != "" {
			worst, pointers, certain = v, append(pointers, f.pointer()), certain || t.from.declares(t.Meta, f) == yes
		} else if v.unless != "" {
			d.unless(t, v.unless)
		}
	}
	if pointers == nil {
		return
	}
	fields := strings.Join(pointers, ", ")
	if !certain && t.Harm == "" {
		d.add(fmt.Sprintf("that %s does not have %s in Git", t.from, fields), t.Object)
		return
	}
	finding := actions.Finding{
		Warning: t.Harm == "" || !certain, Cause: "gitops/" + t.String(),
		Text: fmt.Sprintf("%s would revert %s of %s at %s %s", t.from, fields, t, site, worst.when),
		Cure: fmt.Sprintf("In %s, add %s.", cmp.Or(worst.edit, "that "+t.from.owner.Kind), t.from.lines(t.Object, fields)),
	}
	if !certain {
		finding.Text += ", if that is in Git"
	}
	if t.Harm != "" {
		finding.Text += "; " + t.Harm
	}
	if t.from.off != "" {
		finding.Cure += " Or set suspend_gitops = true in the step."
	}
	if r.err != nil {
		finding.Text += fmt.Sprintf(" (cannot read it: %s)", r.err)
		if apierrors.IsForbidden(r.err) {
			finding.Cure += fmt.Sprintf(" To let check see that, apply %s in %s.", grant, t.from.namespace)
		}
		finding.Cure += fmt.Sprintf(" If it cannot be read from this cluster, say that you have done so with the annotation `%s: %s` on %s.", vouchKey, vouched, t)
	}
	plan.Findings = append(plan.Findings, finding)
}

// doubts are claims that could not be tested, each with the objects that it is about.
type doubts []doubt

type doubt struct {
	claim   string
	objects []string
}

func (d *doubts) add(claim string, o Object) {
	i := slices.IndexFunc(*d, func(known doubt) bool { return known.claim == claim })
	if i < 0 {
		*d = append(*d, doubt{claim, []string{o.String()}})
	} else if known := &(*d)[i]; !slices.Contains(known.objects, o.String()) {
		known.objects = append(known.objects, o.String())
	}
}

func (d *doubts) unless(t threat, event string) {
	d.add(fmt.Sprintf("that the change stays when %s %s", t.from, event), t.Object)
}
