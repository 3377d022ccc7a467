package lab

import (
	"context"
	"errors"
	"fmt"

	"failover-monitor/grants"
)

// Host makes the databases allow what RDS does. The monitor's role is made anew, by a master user that is no
// superuser and from exactly the shipped grants, and the service's own superuser has settings of its own.
func (l *Lab) Host(ctx context.Context) error {
	role, err := grants.Files.ReadFile("postgres-rds.sql")
	if err != nil {
		return err
	}
	p := l.Primary.Postgres
	err = p.Exec(ctx, "postgres", fmt.Sprintf(`DROP OWNED BY failover; DROP ROLE failover;
CREATE ROLE rdsadmin SUPERUSER LOGIN; ALTER ROLE rdsadmin SET synchronous_commit = local; ALTER ROLE rdsadmin SET default_transaction_read_only = off;
CREATE ROLE master CREATEROLE CREATEDB; GRANT pg_monitor, pg_signal_backend TO master WITH ADMIN OPTION; SET ROLE master;
%s
ALTER ROLE failover PASSWORD '%s'`, role, p.password))
	return errors.Join(err, l.Standby.Postgres.AwaitTrue(ctx, "SELECT count(*) = 1 FROM pg_roles WHERE rolname = 'master'"))
}

// Undergo does to a replica what RDS does in a status of its promotion. What the server has not received by then is lost.
func (p *Postgres) Undergo(ctx context.Context, status string) {
	switch status {
	case "modifying":
		_ = p.Shell(ctx, "pg_ctl promote")
	case "rebooting":
		_ = p.Restart(ctx)
	}
}
