# DSS_POSTGRES: where PostgreSQL keeps its server headers, modules and extensions.
AC_DEFUN([DSS_POSTGRES], [
AC_ARG_VAR([PG_CONFIG], [pg_config of the PostgreSQL to build pg_dss for])
AC_PATH_PROG([PG_CONFIG], [pg_config])
AS_IF([test -n "$PG_CONFIG"], [PG_INCLUDEDIR=$("$PG_CONFIG" --includedir-server)])
AS_IF([test ! -f "$PG_INCLUDEDIR/postgres.h"],
      [AC_MSG_ERROR([PostgreSQL's server headers are missing; install postgresql-server-dev-N, for N from 15 to 18, or pass --disable-postgres])])
AC_SUBST([PG_INCLUDEDIR])

# The server looks in its own folders only, so those are used unless another prefix was asked for.
AS_CASE([$prefix], [NONE|/usr/local|/usr], [pg_root=], [pg_root=$prefix])
AC_SUBST([PG_PKGLIBDIR], [$pg_root$("$PG_CONFIG" --pkglibdir)])
AC_SUBST([PG_SHAREDIR], [$pg_root$("$PG_CONFIG" --sharedir)])
])
