EXTRA_DIST += docs

MAN_PAGES = \
	docs/man/replfs.1 \
	docs/man/replfs.7 \
	docs/man/replfs.conf.5 \
	docs/man/replfsd.8

if HAVE_SCDOC
man_MANS = $(MAN_PAGES)
endif
CLEANFILES += $(MAN_PAGES)

$(MAN_PAGES): %: %.scd
	$(AM_V_GEN)$(MKDIR_P) $(@D) && $(SCDOC) <$< >$@.new && mv $@.new $@

# The manual goes beside the README, whose links lead there.
install-data-local:
	cd $(srcdir) && find docs -name '*.md' -o -name '*.svg' -o -name '*.png' | while read -r page; do \
		$(INSTALL_DATA) -D "$$page" '$(DESTDIR)$(docdir)'/"$$page" || exit; \
	done

uninstall-local:
	rm -rf '$(DESTDIR)$(docdir)/docs'
