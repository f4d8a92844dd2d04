-- One row for each message. A topic is a 64-bit id (row.go), and times are Unix
-- nanoseconds.
CREATE TABLE entries (
    time     bigint  NOT NULL, -- the timestamp, or the receive time if there is none
    received bigint  NOT NULL,
    pubsub   bigint  NOT NULL, -- the pubsub topic
    topic    bigint  NOT NULL, -- the pubsub and content topics together
    size     integer NOT NULL,
    hash     bytea   NOT NULL,
    digest   bytea,            -- null for Waku v1 envelopes, which never sort by it
    body     bytea   NOT NULL, -- a wakurouter.v1.Entry without its hash
    PRIMARY KEY (hash, time)
) PARTITION BY RANGE (time);

-- Payloads are mostly encrypted, so compressing them only costs time.
ALTER TABLE entries ALTER body SET STORAGE EXTERNAL;

-- Each of the three orders, for each of the two kinds of stream. They hold all
-- that a scan returns, so that it reads no row.
CREATE INDEX ON entries (pubsub, time, hash) INCLUDE (size, topic);
CREATE INDEX ON entries (topic, time, hash) INCLUDE (size);
CREATE INDEX ON entries (pubsub, time, digest, hash) INCLUDE (size) WHERE digest IS NOT NULL;
CREATE INDEX ON entries (topic, time, digest, hash) INCLUDE (size) WHERE digest IS NOT NULL;
CREATE INDEX ON entries (pubsub, received, digest, hash) INCLUDE (size, time) WHERE digest IS NOT NULL;
CREATE INDEX ON entries (topic, received, digest, hash) INCLUDE (size, time) WHERE digest IS NOT NULL;

-- Every pubsub topic that has had a message.
CREATE TABLE pubsub_topics (
    id   bigint PRIMARY KEY,
    name bytea  NOT NULL
);

-- The partitions of entries. Each holds since <= time < until.
CREATE TABLE partitions (
    name    text   PRIMARY KEY,
    since   bigint NOT NULL,
    until   bigint NOT NULL,
    created bigint NOT NULL
);

-- What a partition holds is the sum of its stripes. There are several, so that
-- writers seldom wait for each other's commits.
CREATE TABLE tallies (
    partition text    NOT NULL,
    stripe    integer NOT NULL,
    messages  bigint  NOT NULL,
    bytes     bigint  NOT NULL, -- the sum of entries.size
    PRIMARY KEY (partition, stripe)
) WITH (fillfactor = 20);
