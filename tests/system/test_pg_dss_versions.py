"""pg_dss builds and runs on every supported PostgreSQL. DSS_LONG=1 runs whole suites on each."""
import pytest

from support.postgres import Cluster
from support.postgres_versions import OTHERS


@pytest.mark.parametrize("version", OTHERS)
def test_pg_dss_builds_loads_and_classifies(version):
    with Cluster(version=version) as cluster:
        cluster.start()
        session = cluster.connect()
        assert session.connection.server_version // 10000 == version
        session.rows("create extension pg_dss; create table t as select 1 id")
        assert session.rows("""select class from t, pg_dss_activity
                               where relid = 't'::regclass""") == [("sequential",)]
