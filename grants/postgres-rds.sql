-- For the rds step. Run once on the primary, as its master user. It replicates to the read replica.
-- Then set the password with: \password failover
-- Needs PostgreSQL 15 or later. The role can read no table.

CREATE ROLE failover LOGIN;

-- See the replica's link to the primary, and what sessions wait for.
GRANT pg_monitor TO failover;

-- End the replica's queries if they hold a promotion up.
GRANT pg_signal_backend TO failover;
