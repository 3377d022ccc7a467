package lab

import (
	"cmp"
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
	acks  []Ack
	count map[*Site]int
}

// Ack is a row that a site has acknowledged.
type Ack struct {
	ID int64
	// Sent is before the row was, and At after the answer came.
	Sent, At time.Time
	Site     *Site
}

// Load describes a client.
type Load struct {
	// Route returns the site to write to now, or nil if there is none.
	Route func() *Site
	// Else, if set, is tried in turns with the route, as by a connection string with two hosts.
	Else    *Site
	Writers int
	// Pause is the time between one writer's rows, and Retry the time after a failure, by default 10 ms.
	Pause, Retry time.Duration
	// Insist makes each transaction ask for read-write, as some drivers do.
	Insist bool
	// Role is app unless set.
	Role string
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
					if conn := pool.get(ctx, site, cmp.Or(load.Role, "app")); conn != nil {
						c.write(ctx, load, site, conn)
					}
				}
				time.Sleep(cmp.Or(load.Retry, 10*time.Millisecond))
			}
		})
	}
	return c
}

// pool is one writer's connections. They last until the server or the client ends them.
type pool map[*Site]*pgx.Conn

func (p pool) get(ctx context.Context, site *Site, role string) *pgx.Conn {
	if conn := p[site]; site == nil || (conn != nil && !conn.IsClosed()) {
		return conn
	}
	conn, err := site.Postgres.Connect(ctx, role)
	if err != nil {
		return nil
	}
	hangUpWith(ctx, conn)
	p[site] = conn
	return conn
}

// hangUpWith closes the socket when ctx ends. That sends no cancel request, which would turn a waiting commit into a success.
func hangUpWith(ctx context.Context, conn *pgx.Conn) {
	socket := conn.PgConn().Conn()
	context.AfterFunc(ctx, func() { _ = socket.Close() })
}

// Commit fails unless the site acknowledges, before ctx ends, a write of an application that insists.
func (s *Site) Commit(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	conn, err := s.Postgres.Connect(ctx, "app")
	if err != nil {
		return err
	}
	hangUpWith(ctx, conn)
	return insert(ctx, conn, lastID.Add(1), true)
}

func insert(ctx context.Context, conn *pgx.Conn, id int64, insist bool) error {
	statement := "INSERT INTO orders VALUES ($1)"
	if insist {
		statement = "BEGIN READ WRITE; " + statement + "; COMMIT"
	}
	_, err := conn.Exec(context.WithoutCancel(ctx), statement, pgx.QueryExecModeSimpleProtocol, id)
	if err != nil && conn.PgConn().TxStatus() != 'I' {
		_, _ = conn.Exec(context.WithoutCancel(ctx), "ROLLBACK")
	}
	return err
}

// write goes on until a row fails or the route changes.
func (c *Client) write(ctx context.Context, load Load, site *Site, conn *pgx.Conn) {
	for site == load.Else || load.Route() == site {
		id, sent := lastID.Add(1), time.Now()
		if insert(ctx, conn, id, load.Insist) != nil {
			return
		}
		c.mu.Lock()
		c.acks = append(c.acks, Ack{id, sent, time.Now(), site})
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

// Acks returns the rows that have been acknowledged so far, in the order of their answers.
func (c *Client) Acks() []Ack {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.acks)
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

// Missing stops the client, and returns the acknowledged rows that a site's database lacks.
func (c *Client) Missing(ctx context.Context, survivor *Site) ([]Ack, error) {
	c.Stop()
	present, err := Query[[]int64](ctx, survivor.Postgres, "SELECT coalesce(array_agg(id ORDER BY id), '{}') FROM orders")
	return slices.DeleteFunc(slices.Clone(c.acks), func(a Ack) bool {
		_, found := slices.BinarySearch(present, a.ID)
		return found
	}), err
}

// Outcome stops the client and compares its acknowledgements with a site's database.
func (c *Client) Outcome(ctx context.Context, survivor *Site) (Outcome, error) {
	missing, err := c.Missing(ctx, survivor)
	outcome := Outcome{Acknowledged: len(c.acks), Lost: len(missing)}
	for i, a := range c.acks {
		outcome.Downtime = max(outcome.Downtime, a.At.Sub(c.acks[max(0, i-1)].At))
	}
	return outcome, err
}
