replfs.conf(5)

# NAME

replfs.conf - the settings of a replfs node

# SYNOPSIS

_STORE_/replfs.conf

# DESCRIPTION

Each line is _name_ *=* _value_. Every setting is also a flag of *replfsd*(8) and of
*replfs start*, which writes it here and keeps the other lines. The file may be
absent. After editing it, send the daemon SIGHUP or restart it; *replfsd --check*
shows what would hold.

Letter case in names and words, *\_* in place of *-*, white space, quotes around a
value, section lines, a byte-order mark, UTF-16 and any kind of line end make no
difference. A comment begins with *#* or *;* at the start of a line or after a
space. If a name comes twice, the last holds. An empty value is the default. Any
other mistake stops the daemon from starting, with the line and the cause.

A _DURATION_ has a unit: *500ms*, *3s*, *1h30m*, *30d*. An _ADDRESS_ is *HOST:PORT*,
*[IPV6]:PORT*, *:PORT* or just *PORT* for every interface, or *none*.

The settings of a log, key-value store or queue are not here; see *replfs*(7).

# THE NODE

*name* = _NAME_
	What other members call this node: up to 63 bytes without spaces, *@*, */* or
	*%*. The default is the host's name.

*keep-all* = *yes*|*no*
	Makes an archive node, which holds every log and obeys neither retention
	nor *replfs destroy*. The default is *no*.

*log-level* = *error*|*warning*|*info*|*debug*
	The least urgent events to log. The default is *info*.

*syslog* = *yes*|*no*
	Whether a daemon in the background logs to syslog as well as to its file.
	The default is *yes*.

# PEERS

*listen* = _ADDRESS_
	Where to accept peers. With the default, *none*, the node can still join a
	cluster and dial out, but cannot invite.

*advertise* = _ADDRESS_
	Where peers reach this node, as through a forwarded port. The default is
	*listen*; if that is every interface, it is the address which the interface
	with the default route has when the settings are read.

*heartbeat* = _DURATION_
	The time between rounds of gossip. The default is *500ms*.

*fanout* = _N_|*auto*
	How many peers each round reconciles with. The default, *auto*, is log2 of
	the number of members, rounded up.

*reconcile* = *graph*|*set*
	How replicas of a log are compared. *set* sends a hash for each record and
	exists as a baseline. The default is *graph*.

*ack-timeout* = _DURATION_
	How long a write or read waits for other nodes. The default is *5s*.

*suspect-after* = _DURATION_
	The silence that makes a peer suspect. It must be longer than *heartbeat*.
	With more than 16 members an idle peer's silence is noticed later.
	The default is *3s*.

*dead-after* = _DURATION_
	The silence that makes a peer terminated; it is still probed. It must be at
	least *suspect-after*. The default is *30s*.

*replace-after* = _DURATION_
	How long a terminated peer keeps its share before that is copied to other
	nodes. The default is *10m*.

# HTTP CLIENTS

*api-listen* = _ADDRESS_
	Where to serve clients that have a token, over TLS 1.3. The default is
	*none*. Unless *api-cert* is set, clients verify the node with a copy of
	_STORE/api.crt_, which stays valid when addresses change. It vouches for
	localhost, the host's name, the hosts of *api-listen*, *listen* and
	*advertise*, and, if *api-listen* is every interface, the address of each.

*api-cert* = _FILE_++
*api-key* = _FILE_
	A certificate chain of your own and its key, in PEM and without a pass
	phrase. Give both, as absolute paths.

# EXAMPLE

```
name = archive
listen = :7400
advertise = archive.example:7400
keep-all = yes
```

# SEE ALSO

*replfs*(1), *replfsd*(8), *replfs*(7)
