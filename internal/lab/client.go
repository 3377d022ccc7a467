package lab

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
)

// Client writes rows as an application would, and remembers which were acknowledged.
type Client struct {
	stop    context.CancelFunc
	writers sync.WaitGroup

	mu    sync.Mutex
	acks  []ack
	count map[*Site]int
}

type ack struct {
	id int64
	at time.Time
}

// Load describes a client.
type Load struct {
	// Route returns the site to write to now, or nil if there is none.
	Route func() *Site
	// Else, if set, is tried in turns with the route, as by a connection string with two hosts.
	Else    *Site
	Writers int
	// Pause is the time between one writer's rows.
	Pause time.Duration
	// Insist makes each transaction ask for read-write, as some drivers do.
	Insist bool
}

// lastID is shared, so that several clients can write to one table.
var lastID atomic.Int64

// ViaDNS is the route of a real user: to where the name points, if the web tier there is up.
func (l *Lab) ViaDNS() *Site {
	if site := l.Resolve(); site != nil && site.Serving("api") {
		return site
	}
	return nil
}

// Write starts a client. It stops by itself after an hour.
func Write(ctx context.Context, load Load) *Client {
	c := &Client{count: map[*Site]int{}}
	ctx, c.stop = context.WithTimeout(ctx, time.Hour)
	for range load.Writers {
		c.writers.Go(func() {
			pool := pool{}
			for ctx.Err() == nil {
				for _, site := range []*Site{load.Route(), load.Else} {
					if conn := pool.get(ctx, site); conn != nil {
						c.write(ctx, load, site, conn)
					}
				}
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	return c
}

// pool is one writer's connections. They last until the server or the client ends them.
type pool map[*Site]*pgx.Conn

func (p pool) get(ctx context.Context, site *Site) *pgx.Conn {
	if conn := p[site]; site == nil || (conn != nil && !conn.IsClosed()) {
		return conn
	}
	conn, err := site.Postgres.Connect(ctx, "app")
	if err != nil {
		return nil
	}
	// Closing the socket sends no cancel request, which would turn a waiting commit into a success.
	socket := conn.PgConn().Conn()
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	p[site] = conn
	return conn
}

// write goes on until a row fails or the route changes.
func (c *Client) write(ctx context.Context, load Load, site *Site, conn *pgx.Conn) {
	statement := "INSERT INTO orders VALUES ($1)"
	if load.Insist {
		statement = "BEGIN READ WRITE; " + statement + "; COMMIT"
	}
	for site == load.Else || load.Route() == site {
		id := lastID.Add(1)
		if _, err := conn.Exec(context.WithoutCancel(ctx), statement, pgx.QueryExecModeSimpleProtocol, id); err != nil {
			return
		}
		c.mu.Lock()
		c.acks = append(c.acks, ack{id, time.Now()})
		c.count[site]++
		c.mu.Unlock()
		time.Sleep(load.Pause)
	}
}

// Acknowledged returns how many rows a site has acknowledged.
func (c *Client) Acknowledged(site *Site) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.count[site]
}

// Stop ends the writing.
func (c *Client) Stop() {
	c.stop()
	c.writers.Wait()
}

// Outcome is what a client experienced.
type Outcome struct {
	Acknowledged int
	// Lost counts acknowledged rows that the surviving database lacks.
	Lost int
	// Downtime is the longest time between two acknowledgements.
	Downtime time.Duration
}

// Outcome stops the client and compares its acknowledgements with a site's database.
func (c *Client) Outcome(ctx context.Context, survivor *Site) (Outcome, error) {
	c.Stop()
	present, err := Query[[]int64](ctx, survivor.Postgres, "SELECT coalesce(array_agg(id ORDER BY id), '{}') FROM orders")
	outcome := Outcome{Acknowledged: len(c.acks)}
	for i, a := range c.acks {
		if _, found := slices.BinarySearch(present, a.id); !found {
			outcome.Lost++
		}
		outcome.Downtime = max(outcome.Downtime, a.at.Sub(c.acks[max(0, i-1)].at))
	}
	return outcome, err
}
