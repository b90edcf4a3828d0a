AC_INIT([replfs], [1.0.0])
AC_CONFIG_SRCDIR([src/node/node.h])
AC_CONFIG_AUX_DIR([build-aux])
AM_INIT_AUTOMAKE([foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CC
AM_PROG_AR
AC_PROG_RANLIB
AC_PROG_LN_S
AC_SYS_LARGEFILE

PKG_CHECK_MODULES([CORE], [sqlite3 >= 3.37 libcrypto >= 3.0 libzstd libxxhash jansson])
PKG_CHECK_MODULES([FUSE], [fuse3 >= 3.14])
PKG_CHECK_MODULES([CURL], [libcurl >= 7.84])
PKG_CHECK_MODULES([INIH], [inih])
PKG_CHECK_MODULES([EVENT], [libevent_core >= 2.1 libevent_extra libevent_openssl libssl >= 3.0])
PKG_CHECK_MODULES([CMOCKA], [cmocka], [], [AC_MSG_WARN([no cmocka: 'make check' will not build])])

AC_ARG_ENABLE([werror],
    [AS_HELP_STRING([--enable-werror], [treat the strict warnings as errors])])
AS_IF([test "x$enable_werror" = xyes], [WERROR=-Werror])
AC_SUBST([WERROR])

AC_PATH_PROG([SCDOC], [scdoc])
AS_IF([test -z "$SCDOC"], [AC_MSG_WARN([no scdoc: the man pages will not be installed])])
AM_CONDITIONAL([HAVE_SCDOC], [test -n "$SCDOC"])

dnl REPLFS_DIRECTORY(NAME, CONTENTS, DEFAULT): an option --with-NAME=DIR.
AC_DEFUN([REPLFS_DIRECTORY], [
    AC_ARG_WITH([$1], [AS_HELP_STRING([--with-$1=DIR], [where to install $2])], [], [with_$1=$3])
    AS_CASE([$with_$1], [yes|no], [AC_MSG_ERROR([--with-$1 takes a directory])])
    AC_SUBST([$1], [$with_$1])])

dnl mount(8) looks for its helpers in /sbin alone, so an installation for the whole system uses it.
REPLFS_DIRECTORY([mounthelperdir], [mount.replfs],
    ['$(if $(filter /usr /usr/local,$(prefix)),/sbin,$(sbindir))'])
REPLFS_DIRECTORY([systemunitdir], [the systemd system unit], ['${prefix}/lib/systemd/system'])
REPLFS_DIRECTORY([userunitdir], [the systemd user unit], ['${prefix}/lib/systemd/user'])
REPLFS_DIRECTORY([bashcompletiondir], [bash completions], ['${datadir}/bash-completion/completions'])
REPLFS_DIRECTORY([zshcompletiondir], [zsh completions], ['${datadir}/zsh/site-functions'])

AC_CONFIG_FILES([Makefile])
AC_OUTPUT
