\echo Use "CREATE EXTENSION pg_dss" to load this file. \quit

CREATE FUNCTION pg_dss_explain(query text)
RETURNS TABLE (node text, relation regclass, level integer, class text, class_now text)
AS 'MODULE_PATHNAME' LANGUAGE C STRICT VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION pg_dss_explain IS
    'a plan with the class of each node, alone and beside the queries now running';

CREATE FUNCTION pg_dss_process_class(pid integer DEFAULT 0) RETURNS text
AS 'MODULE_PATHNAME' LANGUAGE C STRICT VOLATILE PARALLEL SAFE;
COMMENT ON FUNCTION pg_dss_process_class IS
    'the class that the kernel puts on the requests of a process; 0 is the caller';

CREATE FUNCTION pg_dss_activity()
RETURNS TABLE (pid integer, datid oid, relid oid, access text, level integer, class text)
AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE PARALLEL SAFE;

CREATE VIEW pg_dss_activity AS
SELECT pid, datid, datname, relid,
       CASE WHEN datid = 0 OR datname = current_database() THEN relid::regclass END AS relation,
       access, level, class
FROM pg_dss_activity() LEFT JOIN pg_catalog.pg_database ON pg_database.oid = datid;
COMMENT ON VIEW pg_dss_activity IS 'the tables and indexes that running statements use';

CREATE FUNCTION pg_dss_luns()
RETURNS TABLE (folder text, disk text, request_hints boolean, request_hints_detail text,
               ranges boolean, ranges_detail text, files bigint, failures bigint,
               last_failure text)
AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE PARALLEL SAFE;

CREATE VIEW pg_dss_luns AS SELECT * FROM pg_dss_luns();
COMMENT ON VIEW pg_dss_luns IS 'how classes reach each file system of the cluster, or why not';

CREATE VIEW pg_dss_overrides AS
SELECT objoid::regclass AS relation, label AS class
FROM pg_catalog.pg_seclabel WHERE provider = 'pg_dss';
COMMENT ON VIEW pg_dss_overrides IS 'classes set with SECURITY LABEL FOR pg_dss';

REVOKE ALL ON FUNCTION pg_dss_process_class, pg_dss_activity, pg_dss_luns FROM PUBLIC;
GRANT EXECUTE ON FUNCTION pg_dss_process_class, pg_dss_activity, pg_dss_luns TO pg_read_all_stats;
GRANT SELECT ON pg_dss_activity, pg_dss_luns TO pg_read_all_stats;
GRANT SELECT ON pg_dss_overrides TO PUBLIC;
