replfs(1)

# NAME

replfs - mount and administer replicated, signed, append-only logs

# SYNOPSIS

*replfs* _DIR_++
*replfs* _command_ [_option_]... [_argument_]...++
*mount -t replfs* _STORE_ _DIR_ [*-o* _OPTS_]

# DESCRIPTION

*replfs* shows logs, key-value stores and queues as directories; *replfs*(7)
describes the tree. The data is in a _store_, a folder that one *replfsd*(8)
owns. *mount* and *start* start that daemon. *unmount*, *stop* and
*verify --file* work without it, and every other command needs it running.

_NAME_ is a log, or a key-value store if it ends in *.kv*, or a queue if it ends
in *.queue*. A _DURATION_ is written like *500ms*, *3s*, *1h30m* or *30d*, and a
size like *100M*. In all output, *%*, control characters and invalid UTF-8 in a
name are written as *%XX*; arguments take the name's own bytes.

# OPTIONS

These may stand before or after the command. *--* ends the options.

*-s*, *--store* _DIR_
	The store. The default is *$REPLFS_STORE*, else _/var/lib/replfs_ for root,
	else _$XDG_DATA_HOME/replfs_, else _~/.local/share/replfs_.

*--json*
	Print the result as JSON. Errors stay text, on standard error.

*-h*, *--help*
	Show the commands, or the options of one.

*-V*, *--version*
	Show the version.

# COMMANDS

## This node

*mount* _DIR_ [*--log* _NAME_] [*-o*, *--options* _OPTS_]
	Mount every directory, or one log. Makes _DIR_ and the store if need be,
	starts the daemon, clears a dead mount of replfs, and returns once the
	mount answers. If that very mount is there already, it succeeds. It needs
	no root. The word *mount* may be left out if _DIR_ exists or has a slash.

*unmount* _DIR_ [*-l*, *--lazy*]
	Unmount; replication goes on. Fails while the mount is in use, unless
	*--lazy* is given. *umount* is the same.

*start* [*--*_SETTING_ _VALUE_]...
	Start the daemon in the background, save the settings of *replfs.conf*(5),
	and return once it answers. An empty value restores a default. A setting
	that does not work changes nothing. Only the store's owner may change one.

	If a daemon runs, it gets these settings, and one in the background also
	gets the edits made to its file. Where a setting takes a restart, a daemon
	in the background is restarted and its mounts are made again, so programs
	must reopen their files; one in the foreground or run as a service is left
	for you to restart.

*stop* [*--back-in* _DURATION_]
	Commit, say goodbye to the peers, unmount, and return once the daemon has
	ended. If none runs it clears the store's dead mounts, and succeeds. With
	*--back-in*, peers wait so long before they take over this node's messages.

*status*
	Show the logs with their lag, branches and holes, the key-value stores,
	queues and members, and a warning for each thing that needs attention. Lag
	counts the records that the slowest replica lacks. Warnings do not change
	the exit status.

## The cluster

*peers*
	List the members with their round-trip time and state: _active_, _prospect_
	(not yet heard from), _suspect_ (silent), _away_ (said that it would be
	back) or _terminated_.

*invite* [*--expires* _DURATION_]
	Print a token, alone on standard output, with which one node can join
	within an hour or _DURATION_. This node must have *listen* set.

*join* _TOKEN_
	Join the inviter's cluster. *-* reads the token from standard input.

*leave*
	Hand this node's data to the others, retire it, and end its daemon. Leaving
	goes on if the command is interrupted. Once all is handed over, appends on
	this node fail with EROFS.

*remove* _NODE_
	Expel the member with this name or id for good. A name that two members
	chose ends in *@* and part of the id, as *peers* shows it.

*sync* [*--timeout* _DURATION_]
	Reconcile now. Succeeds once this node and the other replicas agree on all
	that they share; after 30 s or _DURATION_ it fails, naming who is behind.

## Logs, key-value stores and queues

*create* _NAME_ [_KEY_=_VALUE_]...
	Like *mkdir* in a mount, with the settings of *replfs*(7).

*set* _NAME_ _KEY_=_VALUE_...
	Change settings, all or none. For a log, run it on the writer.

*destroy* _NAME_ [*-y*, *--yes*]
	Delete it on every node. For a log, run it on the writer; nodes with
	*keep-all* keep their copy of a log. On a terminal it asks for the name;
	elsewhere it needs *--yes*.

*where* _NAME_ [_KEY_]
	Print the nodes that should hold it, one a line.

*forward* _QUEUE_ *--exec* _CMD_ | *--url* _URL_
	Push each message to a command's standard input or to a URL, and
	acknowledge it after exit status 0 or a 2xx answer. A command has
	*REPLFS_MESSAGE_ID*, *REPLFS_QUEUE* and *REPLFS_ATTEMPT* in its environment.
	SIGINT or SIGTERM lets the pushes under way finish; a second ends them.

	*-j*, *--parallel* _N_ (4) pushes so many at a time. *--timeout* _DURATION_
	(10m; 0 for never) fails a slow push. *--backoff* _DURATION_ (1s) is the
	first wait after a failure, and doubles. *--header* _LINE_ adds to each
	POST. *--drain* exits once nothing is ready, with 1 if a push failed.

## History and backups

*checkpoint* _LOG_ _NAME_ [*--at* _BRANCH_|_ADDRESS_]
	Sign a snapshot of main, or of the given history, which becomes main. It
	closes the other branches and the holes that this node knows of.

*merge* _LOG_ _BRANCH_
	Append the branch's own records to main, and close the branch.

*graph* _LOG_ [*--dot*]
	Draw the forks, holes and checkpoints, as text or for *dot*(1).

*verify* [_NAME_] [*--repair*]
	Recheck the databases' pages, and every hash and signature that this node
	holds of _NAME_ or of everything. Fails on damage, naming the records.
	*--repair* gets good copies from other nodes.

*verify* *--file* _FILE_ [*--id* _ID_]
	Check a bundle, with no store or daemon, and print its log's id, head and the
	records that it holds and lacks. With *--id* it fails unless the bundle is
	of that log. _FILE_ may be *-*.

*export* _NAME_
	Write a log, with every branch, or a key-value store to standard output as
	a bundle. It holds no key. A *keep-all* node exports its own copy, with the
	records that others have trimmed.

*import* [_FILE_]
	Verify a bundle, from standard input by default, and store what this node
	lacks. Of a damaged bundle, the pages before the damage are stored.

## Access

*key export* _LOG_ [*--read-only*]
	Print the secret that writes the log, or that only decrypts it.

*key import* [_KEY_]
	Take such a secret, from standard input by default. A key for writing makes
	this node the log's writer.

*token create* _NAME_ *read*|*write*
	Print a bearer token for HTTP clients of _NAME_, good on every node that
	has *api-listen* set. A token that may write may also read. One that writes
	a log, or reads an encrypted one, must be made on a node with the key for
	that, such as the log's writer.

*token list*
	List the ids of the tokens in force.

*token revoke* _ID_
	End a token and its live streams. _ID_ may be the token itself, or *-* for
	standard input.

# MOUNT OPTIONS

*ro*
	Read only.

*allow_other*
	Let other users in, as far as the files' modes allow. Without root it needs
	the line *user_allow_other* in _/etc/fuse.conf_.

*log=*_NAME_
	The same as *--log*.

*noexec*, *noatime*, *sync*, *dirsync*, *context=* and the options that *fstab*(5) itself uses
	As in *mount*(8). A mount is always *nosuid* and *nodev*.

A line for _/etc/fstab_:

```
/var/lib/replfs  /srv/logs  replfs  allow_other,nofail  0  0
```

# EXIT STATUS

0 done, 1 failed, 2 wrong usage, which includes a setting on the command line
that is unknown, out of range or at odds with another.

# ENVIRONMENT

*REPLFS_STORE*, *XDG_DATA_HOME*
	Where the store is; see *--store*.

*NO_COLOR*
	If set and not empty, output on a terminal has no colour.

# EXAMPLES

Two machines:

```
one$ replfs start --listen one.example:7400
one$ replfs invite | ssh two 'replfs start && replfs join -'
one$ replfs ~/logs && mkdir ~/logs/door
one$ echo opened >> ~/logs/door/events.log
two$ replfs ~/logs && cat ~/logs/door/events.log
```

A backup that an auditor can check:

```
replfs export door > door.bundle
replfs verify --file door.bundle --id "$ID"
```

# SEE ALSO

*replfs*(7), *replfsd*(8), *replfs.conf*(5), *fusermount3*(1)
