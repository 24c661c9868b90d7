-- Tables and data derived from TPC-H: its columns, cardinalities, row widths and uniform keys.
-- Every value is a hash of its row's key, so the same scale always gives the same database.
-- :scale is the scale factor.

create function pick(key bigint, salt int, low int, high int) returns int immutable
return low + (hashint8extended(key, salt) & 2147483647) % (high - low + 1);

create function one_of(key bigint, salt int, choices text[]) returns text immutable
return choices[pick(key, salt, 1, cardinality(choices))];

create function filler(key bigint, salt int, shortest int, longest int) returns text immutable
return substr(repeat('lorem ipsum dolor sit amet ', 9), pick(key, salt, 1, 27),
              pick(key, -salt, shortest, longest));

create function scaled(count int) returns int immutable return (count * :scale)::int;

create function part_price(part int) returns numeric immutable
return (90000 + part / 10 % 20001 + 100 * (part % 1000)) * 0.01;

-- Each part has four suppliers.
create function part_supplier(part int, choice int) returns int immutable
return (part + choice * (scaled(10000) / 4) + (part - 1) / scaled(10000)) % scaled(10000) + 1;

create function order_date(key int) returns date immutable
return date '1992-01-01' + pick(key, 1, 0, 2405);

create table region (r_regionkey int, r_name char(25), r_comment varchar(152));
create table nation (n_nationkey int, n_name char(25), n_regionkey int, n_comment varchar(152));
create table supplier (
    s_suppkey int, s_name char(25), s_address varchar(40), s_nationkey int, s_phone char(15),
    s_acctbal numeric(15, 2), s_comment varchar(101));
create table customer (
    c_custkey int, c_name varchar(25), c_address varchar(40), c_nationkey int, c_phone char(15),
    c_acctbal numeric(15, 2), c_mktsegment char(10), c_comment varchar(117));
create table part (
    p_partkey int, p_name varchar(55), p_mfgr char(25), p_brand char(10), p_type varchar(25),
    p_size int, p_container char(10), p_retailprice numeric(15, 2), p_comment varchar(23));
create table partsupp (
    ps_partkey int, ps_suppkey int, ps_availqty int, ps_supplycost numeric(15, 2),
    ps_comment varchar(199));
create table orders (
    o_orderkey int, o_custkey int, o_orderstatus char(1), o_totalprice numeric(15, 2),
    o_orderdate date, o_orderpriority char(15), o_clerk char(15), o_shippriority int,
    o_comment varchar(79));
create table lineitem (
    l_orderkey int, l_partkey int, l_suppkey int, l_linenumber int, l_quantity numeric(15, 2),
    l_extendedprice numeric(15, 2), l_discount numeric(15, 2), l_tax numeric(15, 2),
    l_returnflag char(1), l_linestatus char(1), l_shipdate date, l_commitdate date,
    l_receiptdate date, l_shipinstruct char(25), l_shipmode char(10), l_comment varchar(44));

-- Loading and the first refresh both add orders this way.
create procedure add_orders(first int, last int) begin atomic
    insert into orders
    select o, pick(o, 2, 1, scaled(150000)),
           case when order_date(o) < '1995-03-01' then 'F'
                when order_date(o) < '1995-06-17' then 'P' else 'O' end,
           pick(o, 3, 90000, 50000000) * 0.01, order_date(o), 'priority ' || pick(o, 4, 1, 5),
           'clerk ' || pick(o, 5, 1, 1000), 0, filler(o, 6, 19, 78)
    from generate_series(first, last) o;

    insert into lineitem
    select o, part, part_supplier(part, pick(k, 10, 0, 3)), line, quantity,
           quantity * part_price(part), pick(k, 11, 0, 10) * 0.01, pick(k, 12, 0, 8) * 0.01,
           case when shipped > '1995-06-01' then 'N' else one_of(k, 13, '{R,A}') end,
           case when shipped > '1995-06-17' then 'O' else 'F' end,
           shipped, order_date(o) + pick(k, 14, 30, 90), shipped + pick(k, 15, 1, 30),
           one_of(k, 16, '{in person,on delivery,by post,none}'),
           one_of(k, 17, '{air,express,rail,ship,truck,mail,pickup}'), filler(k, 18, 10, 43)
    from generate_series(first, last) o, generate_series(1, pick(o, 7, 1, 7)) line,
         lateral (select o * 8::bigint + line k) keys,
         lateral (select pick(k, 8, 1, scaled(200000)) part, pick(k, 9, 1, 50) quantity,
                         order_date(o) + pick(k, 19, 1, 121) shipped offset 0) drawn;
end;

insert into region select r, 'region ' || r, filler(r, 20, 31, 115) from generate_series(0, 4) r;

insert into nation
select n, 'nation ' || n, n % 5, filler(n, 21, 31, 114) from generate_series(0, 24) n;

insert into supplier
select s, 'supplier ' || s, filler(s, 22, 10, 40), pick(s, 23, 0, 24), pick(s, 24, 0, 999999999),
       pick(s, 25, -99999, 999999) * 0.01, filler(s, 26, 25, 100)
from generate_series(1, scaled(10000)) s;

insert into customer
select c, 'customer ' || lpad(c::text, 9, '0'), filler(c, 27, 10, 40), pick(c, 28, 0, 24),
       pick(c, 29, 0, 999999999), pick(c, 30, -99999, 999999) * 0.01,
       'segment ' || pick(c, 31, 1, 5), filler(c, 32, 29, 116)
from generate_series(1, scaled(150000)) c;

-- A name has five of 92 colours.
insert into part
select p, format('hue%s. hue%s. hue%s. hue%s. hue%s.', pick(p, 33, 1, 92), pick(p, 34, 1, 92),
                 pick(p, 35, 1, 92), pick(p, 36, 1, 92), pick(p, 37, 1, 92)),
       'maker ' || pick(p, 38, 1, 5), 'brand ' || pick(p, 39, 1, 25), filler(p, 40, 16, 25),
       pick(p, 41, 1, 50), one_of(p, 42, '{sm,med,lg,jumbo,wrap}') || ' ' || pick(p, 43, 1, 8),
       part_price(p), filler(p, 44, 5, 22)
from generate_series(1, scaled(200000)) p;

insert into partsupp
select p, part_supplier(p, choice), pick(p * 4 + choice, 45, 1, 9999),
       pick(p * 4 + choice, 46, 100, 100000) * 0.01, filler(p * 4 + choice, 47, 49, 198)
from generate_series(1, scaled(200000)) p, generate_series(0, 3) choice order by p;

call add_orders(1, scaled(1500000));

-- The nine indexes of the paper's Table 3.
create index on lineitem (l_partkey);
create index on lineitem (l_orderkey);
create unique index on orders (o_orderkey);
create index on partsupp (ps_partkey);
create unique index on part (p_partkey);
create unique index on customer (c_custkey);
create unique index on supplier (s_suppkey);
create unique index on region (r_regionkey);
create unique index on nation (n_nationkey);
