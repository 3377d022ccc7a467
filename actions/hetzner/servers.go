package hetzner

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hetznercloud/hcloud-go/v2/hcloud"

	"failover-monitor/internal/remote"
)

const (
	// fewServers is how many servers are always asked for one by one.
	fewServers = 3
	// pageSize is the most that Hetzner allows.
	pageSize = 50
)

var errNoSuchServer = errors.New("no such server")

// look returns a site's servers. One that cannot be found is an error, never "off": the ID or the project may be wrong.
func (s step) look(ctx context.Context, site string) ([]*hcloud.Server, error) {
	ids := s.servers[site]
	var listed []*hcloud.Server
	if len(ids) > fewServers {
		var err error
		if listed, err = s.list(ctx, len(ids)); err != nil {
			return nil, fmt.Errorf("listing servers: %w", err)
		}
	}
	servers := make([]*hcloud.Server, len(ids))
	return servers, remote.Each(ids, func(i int, id int64) (err error) {
		if j := slices.IndexFunc(listed, func(server *hcloud.Server) bool { return server.ID == id }); j >= 0 {
			servers[i] = listed[j]
			return nil
		}
		servers[i], err = remote.Call(ctx, func(ctx context.Context) (*hcloud.Server, error) {
			server, _, err := s.client.Server.GetByID(ctx, id)
			if err == nil && (server == nil || server.ID != id) {
				err = fmt.Errorf("%w; check servers.%s, and that the token is for its project", errNoSuchServer, site)
			}
			return server, err
		})
		if err != nil {
			return fmt.Errorf("server %d: %w", id, err)
		}
		return nil
	})
}

type page struct {
	servers []*hcloud.Server
	last    int
}

// list returns the project's servers, or only the first page of them if they fill more than most.
func (s step) list(ctx context.Context, most int) ([]*hcloud.Server, error) {
	first, err := s.page(ctx, 1)
	if err != nil || first.last > most {
		return first.servers, err
	}
	rest := make([][]*hcloud.Server, max(0, first.last-1))
	err = remote.Each(rest, func(i int, _ []*hcloud.Server) error {
		next, err := s.page(ctx, i+2)
		rest[i] = next.servers
		return err
	})
	return append(first.servers, slices.Concat(rest...)...), err
}

func (s step) page(ctx context.Context, number int) (page, error) {
	return remote.Call(ctx, func(ctx context.Context) (page, error) {
		servers, response, err := s.client.Server.List(ctx, hcloud.ServerListOpts{ListOpts: hcloud.ListOpts{Page: number, PerPage: pageSize}})
		if err != nil || response.Meta.Pagination == nil {
			return page{servers: servers}, err
		}
		return page{servers, response.Meta.Pagination.LastPage}, nil
	})
}

// outcomes returns the actions with the given IDs. It leaves out those that it cannot read, which must not hold up a fence.
func (s step) outcomes(ctx context.Context, ids []int64) map[int64]*hcloud.Action {
	chunks := slices.Collect(slices.Chunk(ids, pageSize))
	found := make([][]*hcloud.Action, len(chunks))
	_ = remote.Each(chunks, func(i int, chunk []int64) (err error) {
		found[i], err = remote.Call(ctx, func(ctx context.Context) ([]*hcloud.Action, error) {
			list, _, err := s.client.Action.List(ctx, hcloud.ActionListOpts{ID: chunk, ListOpts: hcloud.ListOpts{PerPage: pageSize}})
			return list, err
		})
		return err
	})
	byID := map[int64]*hcloud.Action{}
	for _, action := range slices.Concat(found...) {
		byID[action.ID] = action
	}
	return byID
}

func off(server *hcloud.Server) bool { return server.Status == hcloud.ServerStatusOff }

func describe(server *hcloud.Server) string {
	return fmt.Sprintf("server %s (%d): %s", server.Name, server.ID, server.Status)
}
