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
