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

# tgtd looks in one folder only, so that is the default unless another prefix was asked for.
AC_ARG_WITH([plugin-dir],
  [AS_HELP_STRING([--with-plugin-dir=DIR], [where bs_dss.so goes (default: where tgtd looks)])],
  [], [AS_CASE([$prefix], [NONE|/usr/local], [with_plugin_dir=/usr], [with_plugin_dir=$prefix])
       with_plugin_dir=$with_plugin_dir/lib/tgt/backing-store])
AC_SUBST([plugindir], [$with_plugin_dir])
AC_DEFINE_UNQUOTED([DSS_PLUGIN_FOLDER], ["$with_plugin_dir"], [Where bs_dss.so is installed.])
])
