EXTRA_DIST += contrib tests/install

doc_DATA = README.md contrib/prometheus/replfs.rules.yml

recipesdir = $(docdir)/recipes
recipes_DATA = \
	contrib/recipes/README.md \
	contrib/recipes/logrotate.conf \
	contrib/recipes/nginx.conf \
	contrib/recipes/rsyslog.conf \
	contrib/systemd/fstab
recipes_SCRIPTS = \
	contrib/recipes/camera-post \
	contrib/recipes/spool-deliver \
	contrib/recipes/spool-submit

bashcompletion_DATA = completions/replfs
zshcompletion_DATA = contrib/completions/_replfs
CLEANFILES += $(bashcompletion_DATA)

# bash looks for a file with the command's own name.
completions/replfs: contrib/completions/replfs.bash
	@$(MKDIR_P) $(@D) && cp -f $< $@

systemunit_DATA = units/system/replfs.service
userunit_DATA = units/user/replfs.service
CLEANFILES += $(systemunit_DATA) $(userunit_DATA)

# Made anew each time, as the prefix may be given to `make install` alone.
units/%/replfs.service: contrib/systemd/%.service.in FORCE
	@$(MKDIR_P) $(@D) && sed 's|[@]daemon@|$(bindir)/replfsd|' $< >$@.new && mv -f $@.new $@

.PHONY: FORCE
FORCE:

install-exec-hook:
	$(MKDIR_P) '$(DESTDIR)$(mounthelperdir)'
	$(LN_S) -f '$(bindir)/replfs' '$(DESTDIR)$(mounthelperdir)/mount.replfs'

uninstall-hook:
	rm -f '$(DESTDIR)$(mounthelperdir)/mount.replfs'
	for folder in '$(DESTDIR)$(recipesdir)' '$(DESTDIR)$(docdir)'; do \
		test ! -d "$$folder" || rmdir --ignore-fail-on-non-empty "$$folder"; \
	done
