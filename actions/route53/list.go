package route53

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/route53"

	"failover-monitor/actions/internal/awsclient"
)

const (
	pageSize = 300
	// callEvery leaves room within the account's ten requests a second.
	callEvery = 150 * time.Millisecond
)

// pacer spaces a series of calls. The first does not wait.
type pacer struct{ next time.Time }

func (p *pacer) wait(ctx context.Context) {
	select {
	case <-time.After(time.Until(p.next)):
	case <-ctx.Done():
	}
	p.next = time.Now().Add(callEvery)
}

func (s step) page(ctx context.Context, calls *pacer, input *sdk.ListResourceRecordSetsInput) (*sdk.ListResourceRecordSetsOutput, error) {
	calls.wait(ctx)
	output, err := awsclient.Call(ctx, s.client.ListResourceRecordSets, input)
	if err == nil && output.MaxItems == nil {
		err = errors.New("the reply is not a listing")
	}
	return output, err
}

// list returns the record sets of each name. A listing starts at a name and runs on through
// the zone, so one page usually covers many.
func (s step) list(ctx context.Context) (map[string][]recordSet, error) {
	sets := map[string][]recordSet{}
	var calls pacer
	for _, name := range slices.SortedFunc(slices.Values(s.Records), zoneOrder) {
		if _, covered := sets[name]; covered {
			continue
		}
		output, err := s.page(ctx, &calls, &sdk.ListResourceRecordSetsInput{HostedZoneId: &s.ZoneID, StartRecordName: &name, MaxItems: aws.Int32(pageSize)})
		if err != nil {
			return nil, fmt.Errorf("listing %s: %w", name, err)
		}
		page := map[string][]recordSet{}
		for _, set := range output.ResourceRecordSets {
			page[nameOf(set.Name)] = append(page[nameOf(set.Name)], set)
		}
		// The next page may have more of the last name.
		if n := len(output.ResourceRecordSets); output.IsTruncated && n > 0 {
			if last := nameOf(output.ResourceRecordSets[n-1].Name); last != name {
				delete(page, last)
			}
		}
		maps.Copy(sets, page)
	}
	return sets, nil
}

// zoneOrder is the order of a listing: by the labels in reverse. Only the number of calls depends on it.
func zoneOrder(a, b string) int {
	key := func(name string) string {
		labels := strings.Split(name, ".")
		slices.Reverse(labels)
		return strings.Join(labels, ".") + "."
	}
	return strings.Compare(key(a), key(b))
}
