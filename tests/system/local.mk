# contrib/check runs these with bats; they need root, /dev/fuse and network namespaces.
EXTRA_DIST += tests/system tests/fixtures

.PHONY: check-system
check-system: all
	cd $(top_srcdir) && REPLFS_BUILD=$(abs_top_builddir) bats tests/system
