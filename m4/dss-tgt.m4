# DSS_TGT_SOURCE: tgt has no header package, so the plugin is built against its source.
AC_DEFUN([DSS_TGT_SOURCE], [
AC_ARG_WITH([tgt-source],
  [AS_HELP_STRING([--with-tgt-source=DIR], [source of the installed tgt (default: fetch it with apt)])],
  [], [with_tgt_source=$PWD/tgt-source
       "$srcdir/scripts/fetch-tgt-source" "$with_tgt_source" ||
         AC_MSG_ERROR([cannot fetch tgt's source; unpack it yourself and pass --with-tgt-source=DIR])])
AS_IF([test ! -f "$with_tgt_source/usr/tgtd.h"],
      [AC_MSG_ERROR([$with_tgt_source is not tgt's source: it has no usr/tgtd.h])])
AC_SUBST([TGT_SOURCE], [$(cd "$with_tgt_source" && pwd)])
TGT_VERSION=$(sed -n 's/^VERSION *?*= *//p' "$TGT_SOURCE/Makefile")
AC_DEFINE_UNQUOTED([DSS_TGT_VERSION], ["$TGT_VERSION"], [The tgt release the plugin is built for.])
])
