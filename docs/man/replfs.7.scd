replfs(7)

# NAME

replfs - the tree of a replfs mount

# DESCRIPTION

Each directory at the top of a mount is a log, a key-value store or a queue, and
appears on every member of the cluster. *mkdir* makes one, and the end of the
name chooses its kind. Only *replfs destroy* deletes one.

Data is acknowledged, which means on the disks of as many nodes as the
directory's settings ask for, when *close*(2) or *fsync*(2) returns 0.

# LOGS: NAME

One node writes a log. Its files only grow. With *O_APPEND* each line becomes a
signed record; without it, each file does. These names are taken:

*records/*_NUMBER_, *records/*_NUMBER_-_HASH_
	One record. *getfattr -d* shows its address, predecessor, file and time.

*latest*, *stream*
	The newest record; all records, in order.

*tail/*_N_, *tail/since@*_TIME_
	The last _N_ records; those from an ISO 8601 time on.

*tail/follow*, *tail/follow@*_N_
	Blocks for new records, or gives all from number _N_ first.

*branches/*, *checkpoints/*
	Read-only views of each history and each snapshot. *mkdir* in *checkpoints*
	takes a snapshot.

*holes*, *status*
	The ranges that this node lacks; the log's state as _key_: _value_ lines.

# KEY-VALUE STORES: NAME.kv

A file is a key, which any node may write, read or remove. Concurrent versions
of _KEY_ all survive in *.conflicts/*_KEY_ until the next write.

# QUEUES: NAME.queue

*in/*_ANY_, *append*
	A file written to *in* is one message, as is each line written to *append*.

*ready/*_ID_
	A message for this node to deliver. Removing it acknowledges it.

*claimed/*_ID_
	Move a message here to take it until its lease ends.

*dead/*_ID_
	A message that used up its attempts. Move it to *ready* to try again.

*status*
	Counts and settings.

# SETTINGS

*replfs create* and *replfs set* take these as _KEY_=_VALUE_. Defaults are in
parentheses.

## Logs and key-value stores

*replicas* (3)
	How many nodes hold the log, or each key: a number or *all*.

*acks* (1 for a log, 2 for keys), *reads* (likewise)
	How many nodes fsync a write before it returns; how many a read asks. A
	number, *majority* or *all*.

## Logs

*retain-age*, *retain-bytes* (none)
	Trim records that are older than this, or that lie before the newest so
	many bytes.

*writer-keeps* (none)
	How many bytes of replicated history the writer itself keeps.

*encrypt* (no)
	Hide records and file names from nodes without the key. Only at creation.

## Queues

*failures* (auto: 1, or 0 on a lone node)
	How many of a message's owners may be lost.

*min-rtt* (0)
	Choose owners at least this far away; 0 chooses at random.

*lease* (30s), *max-attempts* (10)
	How long a claim lasts; how many may fail before a message is dead.

*max-messages* (10000000)
	How many messages a node may have to deliver.

# ERRORS

*EPERM*
	It would change or delete what a log holds, or make a link or a device.

*EROFS*
	Another node writes this log.

*EHOSTUNREACH*
	Too few of the nodes that hold it are in reach.

*ETIMEDOUT*
	It is stored here and spreading, but too few nodes confirmed it in time.

*EIO*
	These bytes are missing or damaged on every replica in reach. Also refuses
	to change a file whose end may lie in a hole that a stopped replica could
	fill. A file whose last bytes are lost may read shorter with no error; see
	_holes_.

*ENOSPC*
	The disk is full, or the queue holds *max-messages*.

*ENOKEY*
	The log is encrypted, and this node has no key for it.

# EXAMPLE

```
replfs ~/logs
mkdir ~/logs/door
echo "opened 08:01" >> ~/logs/door/events.log
cat ~/logs/door/tail/10
```

# SEE ALSO

*replfs*(1), *replfs.conf*(5), *replfsd*(8), and tree.md, replication.md, kv.md
and queues.md in the manual.
