-- In place of postgres.sql, for the cloudnativepg, crunchy and zalando steps. Run once on the primary, as a superuser.
-- It replicates to the standby. Then set the password with: \password failover
-- Needs PostgreSQL 15 or later. The role can read no table, promote nothing and change no setting.

CREATE ROLE failover LOGIN;

-- See the standby's link to the primary.
GRANT pg_monitor TO failover;

-- See that the standby's WAL ends with the old primary's shutdown. Without this, a switchover is refused.
GRANT pg_checkpoint TO failover;

-- End a query that holds the standby's replay up.
GRANT pg_signal_backend TO failover;
