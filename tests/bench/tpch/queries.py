"""Queries with the shapes of TPC-H's 1, 5, 9, 11, 18, 19 and 21, and its two refreshes.

Each stream substitutes its own parameters.
"""
QUERIES = {
    "Q1": """
        select l_returnflag, l_linestatus, sum(l_quantity), sum(l_extendedprice),
               sum(l_extendedprice * (1 - l_discount) * (1 + l_tax)), avg(l_discount), count(*)
        from lineitem where l_shipdate <= date '1998-12-01' - (60 + 15 * {stream})
        group by 1, 2 order by 1, 2""",
    "Q5": """
        select n_name, sum(l_extendedprice * (1 - l_discount))
        from customer, orders, lineitem, supplier, nation, region
        where c_custkey = o_custkey and l_orderkey = o_orderkey and l_suppkey = s_suppkey
          and c_nationkey = s_nationkey and s_nationkey = n_nationkey
          and n_regionkey = r_regionkey and r_name = 'region {stream}'
          and o_orderdate >= make_date(1993 + {stream}, 1, 1)
          and o_orderdate < make_date(1994 + {stream}, 1, 1)
        group by 1 order by 2 desc""",
    "Q9": """
        select n_name, extract(year from o_orderdate),
               sum(l_extendedprice * (1 - l_discount) - ps_supplycost * l_quantity)
        from part, supplier, lineitem, partsupp, orders, nation
        where s_suppkey = l_suppkey and ps_suppkey = l_suppkey and ps_partkey = l_partkey
          and p_partkey = l_partkey and o_orderkey = l_orderkey and s_nationkey = n_nationkey
          and p_name like '%hue1{stream}.%'
        group by 1, 2 order by 1, 2 desc""",
    "Q11": """
        select ps_partkey, sum(ps_supplycost * ps_availqty) from partsupp, supplier, nation
        where ps_suppkey = s_suppkey and s_nationkey = n_nationkey and n_name = 'nation {stream}'
        group by 1
        having sum(ps_supplycost * ps_availqty) > (
            select sum(ps_supplycost * ps_availqty) / scaled(10000) from partsupp, supplier, nation
            where ps_suppkey = s_suppkey and s_nationkey = n_nationkey
              and n_name = 'nation {stream}')
        order by 2 desc, 1""",
    "Q18": """
        select c_name, c_custkey, o_orderkey, o_orderdate, o_totalprice, sum(l_quantity)
        from customer, orders, lineitem
        where c_custkey = o_custkey and o_orderkey = l_orderkey and o_orderkey in (
            select l_orderkey from lineitem group by 1 having sum(l_quantity) > 280 + {stream})
        group by 1, 2, 3, 4, 5 order by o_totalprice desc, o_orderkey limit 100""",
    "Q19": """
        select sum(l_extendedprice * (1 - l_discount)) from lineitem, part
        where p_partkey = l_partkey and l_shipmode in ('air', 'express')
          and l_shipinstruct = 'in person' and (
               p_brand = 'brand 1{stream}' and p_container between 'sm 1' and 'sm 4'
                   and l_quantity between 1 and 11 and p_size <= 5
            or p_brand = 'brand 2{stream}' and p_container between 'med 1' and 'med 4'
                   and l_quantity between 10 and 20 and p_size <= 10
            or p_brand = 'brand 5' and p_container between 'lg 1' and 'lg 4'
                   and l_quantity between 20 and 30 and p_size <= 15)""",
    "Q21": """
        select s_name, count(*) from supplier, lineitem l1, orders, nation
        where s_suppkey = l1.l_suppkey and o_orderkey = l1.l_orderkey and o_orderstatus = 'F'
          and l1.l_receiptdate > l1.l_commitdate
          and s_nationkey = n_nationkey and n_name = 'nation {stream}'
          and exists (select from lineitem l2
                      where l2.l_orderkey = l1.l_orderkey and l2.l_suppkey <> l1.l_suppkey)
          and not exists (select from lineitem l3
                          where l3.l_orderkey = l1.l_orderkey and l3.l_suppkey <> l1.l_suppkey
                            and l3.l_receiptdate > l3.l_commitdate)
        group by 1 order by 2 desc, 1 limit 100""",
}

# In the paper these two only scan and hash. PostgreSQL 15 would rather probe.
WITHOUT_INDEXES = {"Q18", "Q19"}

# Each refresh touches a thousandth of the orders.
REFRESHES = {
    "RF1": """call add_orders(scaled(1500000) + scaled(1500) * {stream} + 1,
                              scaled(1500000) + scaled(1500) * ({stream} + 1))""",
    "RF2": """delete from lineitem where l_orderkey > scaled(1500) * {stream}
                                     and l_orderkey <= scaled(1500) * ({stream} + 1);
              delete from orders where o_orderkey > scaled(1500) * {stream}
                                   and o_orderkey <= scaled(1500) * ({stream} + 1)""",
}

SEQUENCE = "RF1 Q9 Q18 Q21 Q11 Q1 Q19 Q5 RF2".split()
STREAMS = {
    1: "Q21 Q18 Q5 Q11 Q19 Q9 Q1".split(),
    2: "Q19 Q9 Q5 Q18 Q1 Q11 Q21".split(),
    3: "Q5 Q1 Q18 Q9 Q11 Q21 Q19".split(),
}


def execute(session, name, stream):
    indexes = "off" if name in WITHOUT_INDEXES else "on"
    session.rows(f"set enable_indexscan = {indexes}; set enable_bitmapscan = {indexes}")
    return session.rows({**QUERIES, **REFRESHES}[name].format(stream=stream))
