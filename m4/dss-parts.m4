# DSS_OPTIONAL_PART(NAME, DESCRIPTION, CHECKS): --disable-NAME, and WITH_NAME for make and C.
AC_DEFUN([DSS_OPTIONAL_PART], [
AC_ARG_ENABLE([$1], [AS_HELP_STRING([--disable-$1], [leave out $2])], [], [enable_$1=yes])
AS_IF([test "$enable_$1" = yes], [
  $3
  AC_DEFINE(m4_toupper([WITH_$1]), [1], [Define to build $2.])])
AM_CONDITIONAL(m4_toupper([WITH_$1]), [test "$enable_$1" = yes])
])
