replfsd(8)

# NAME

replfsd - the daemon of a replfs store

# SYNOPSIS

*replfsd* [*-s* _DIR_] [_option_]... [*--*_setting_ _value_]...

# DESCRIPTION

*replfsd* owns one store. It serves the store's mounts, replicates with the other
members of its cluster, and answers HTTP clients and the *replfs*(1) command. It
needs no privileges, and opens no network port unless a setting names one.

It runs in the foreground, as a service manager expects, and tells systemd when
it is ready. *replfs mount* and *replfs start* start it in the background.

# OPTIONS

*-s*, *--store* _DIR_
	The store, which is made if need be. The default is *$REPLFS_STORE*, else
	_$XDG_DATA_HOME/replfs_, else _~/.local/share/replfs_. For root it is
	*$REPLFS_STORE*, else _/var/lib/replfs_.

*--*_setting_ _value_
	Any setting of *replfs.conf*(5). It takes precedence over the file, also
	after SIGHUP, unless it was saved.

*--save*
	Once the daemon is ready, write the settings given here to _replfs.conf_.
	Settings that fail are never saved.

*--check*
	Print the settings that would hold, or what is wrong with them, and exit.

*--detach*
	Go into the background. The command returns once the daemon is ready, or
	prints why it could not start.

*-h*, *--help*; *-V*, *--version*
	Print the usage or the version, and exit.

# SIGNALS

*SIGTERM*, *SIGINT*
	Commit what was written, unmount, say goodbye to the peers and exit, within
	five seconds. A mount in another mount namespace is left dead, until
	*replfs mount* or *umount*(8) clears it there.

*SIGHUP*
	Read _replfs.conf_, and the files of *api-cert* and *api-key*, again. A port
	whose settings change drops its connections, as does *api-listen* whenever
	it has a certificate from files. If anything is wrong, the old settings
	stay and the log says why. *keep-all* and *syslog* need a restart.

*SIGKILL* or a power failure loses nothing that was acknowledged.

The daemon also exits once *replfs leave* has handed its data over.

# LOGGING

Each event is one line. In the foreground lines go to standard error, with their
priority if systemd reads them. In the background they go to _replfsd.log_ and to
syslog, with the facility *daemon*. The daemon never waits for syslog, which may
itself be writing to a mount.

# FILES

All are in the store, and only their owner can read any but _api.crt_.

_replfs.conf_
	The settings.

_identity_
	The node's private key, from which the keys of its logs derive. Whoever has
	it is this node. Back it up, and never run two copies.

_node.db_
	Members, invitations, hashes of tokens, and imported keys.

_data/_
	Logs, key-value stores and queues: all that peers can give back. It may be a
	link to, or a mount of, another disk.

_api.crt_, _api.key_
	The authority that vouches for *api-listen*. Give clients _api.crt_.

_replfsd.sock_
	HTTP, with every right and no token.

_replfsd.mount_
	The socket on which *replfs mount* hands over a FUSE descriptor.

_replfsd.pid_
	The process id. Its lock keeps a second daemon out.

_replfsd.log_, _replfsd.log.1_
	The log of a daemon in the background, 1 MiB each at most.

# EXIT STATUS

0 after a clean stop, 1 if it could not start or stop, 2 for wrong usage.

# SEE ALSO

*replfs*(1), *replfs.conf*(5), *replfs*(7)
