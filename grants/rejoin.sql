-- The role in each guard's source. Run once on the primary, as a superuser, in the database that source names.
-- It replicates to the standby. Then set the password with: \password rejoin
-- At both sites, pg_hba.conf must let it in from the other site: to that database, and to "replication".
-- Like any role that may replicate, it can copy all the data. It can change none.

-- Take a base backup, stream, and make a slot.
CREATE ROLE rejoin LOGIN REPLICATION;

-- Be the source of pg_rewind, which goes by the last checkpoint.
GRANT EXECUTE ON FUNCTION pg_ls_dir(text, boolean, boolean), pg_stat_file(text, boolean),
  pg_read_binary_file(text), pg_read_binary_file(text, bigint, bigint, boolean) TO rejoin;
GRANT pg_checkpoint TO rejoin;

-- See the name that the pair streamed by, how large the data is, and whether the replica streams.
GRANT pg_read_all_settings, pg_read_all_stats TO rejoin;
