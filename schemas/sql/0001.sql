-- Times are microseconds since 1970, by the database's clock.
-- A document is the JSON text `[format, content]`. It is text, not jsonb, which refuses U+0000.

-- One row. The counters tell workers when their copies of these two are out of date.
CREATE TABLE meta (
    lifetime uuid   NOT NULL,
    org      bigint NOT NULL,
    catalog  bigint NOT NULL
);
INSERT INTO meta VALUES (gen_random_uuid(), 1, 1);

CREATE FUNCTION clock() RETURNS bigint LANGUAGE sql VOLATILE
    RETURN (extract(epoch FROM clock_timestamp()) * 1000000)::bigint;

-- One row: the worker that runs the loops of which there may be only one.
CREATE TABLE leader (
    worker uuid,
    until  bigint NOT NULL
);
INSERT INTO leader VALUES (NULL, 0);

CREATE TABLE templates (
    name       text    NOT NULL,
    version    integer NOT NULL,
    facts      text    NOT NULL,
    pins       text    NOT NULL,
    definition text    NOT NULL,
    PRIMARY KEY (name, version)
);

-- The changes that instances have of their own, by the digest of `body`. Equal ones share a row.
CREATE TABLE amendments (id uuid PRIMARY KEY, body text NOT NULL);

CREATE TABLE types (
    name           text    NOT NULL,
    version        integer NOT NULL,
    -- A parent's number is below its children's.
    number         bigint  GENERATED ALWAYS AS IDENTITY,
    parent_version integer,
    removed        boolean NOT NULL DEFAULT false,
    definition     text    NOT NULL,
    PRIMARY KEY (name, version)
);

-- One row: the keys of `detect` filters.
CREATE TABLE filter_keys (body text NOT NULL);
INSERT INTO filter_keys VALUES ('[1,{}]');

CREATE TABLE job_kinds (kind text PRIMARY KEY);

CREATE TABLE agents (id text PRIMARY KEY, body text NOT NULL);
CREATE TABLE units (id text PRIMARY KEY, body text NOT NULL);

-- `turn` is the beginning or end that the worklists have yet to be told of.
CREATE TABLE absences (
    agent text PRIMARY KEY REFERENCES agents ON DELETE CASCADE,
    turn  bigint,
    body  text NOT NULL
);
CREATE INDEX absences_turn ON absences (turn);

-- `state` is the instance. The other columns follow from it, and an ordinary step changes none
-- that an index has.
CREATE TABLE instances (
    id         uuid    PRIMARY KEY,
    parent     uuid,
    due        bigint,
    ended_at   bigint,
    version    integer NOT NULL,
    incidents  integer NOT NULL,
    template   text    NOT NULL,
    status     text    NOT NULL,
    settlement text,
    -- The template's name and the business key, while it holds that key.
    reserves   text,
    -- The sessions of its published jobs that no service has accepted.
    jobs       uuid[]  NOT NULL,
    state      text    NOT NULL
) WITH (fillfactor = 70);
CREATE UNIQUE INDEX instances_reserves ON instances (reserves) WHERE reserves IS NOT NULL;
CREATE INDEX instances_parent ON instances (parent, id) WHERE parent IS NOT NULL;
CREATE INDEX instances_due ON instances (due) WHERE due IS NOT NULL;
CREATE INDEX instances_incidents ON instances (incidents) WHERE incidents <> 0;

-- History and data versions: the entries of one commit, up to and including number `last`.
CREATE TABLE journal (
    instance uuid   NOT NULL,
    last     bigint NOT NULL,
    at       bigint NOT NULL,
    entries  text   NOT NULL,
    PRIMARY KEY (instance, last)
);

-- Values that are too large to be rewritten with every step.
CREATE TABLE parts (
    instance uuid   NOT NULL,
    number   bigint NOT NULL,
    value    text   NOT NULL,
    PRIMARY KEY (instance, number)
);

-- What searches see of an instance. It has no node states, so an ordinary step leaves it alone.
-- `terms` names its rows in `terms`.
CREATE TABLE listings (
    id    uuid     PRIMARY KEY,
    terms bigint[] NOT NULL,
    facts jsonb    NOT NULL
);

-- The index of searches. A term is a hash of a field and its value.
CREATE TABLE terms (
    term     bigint NOT NULL,
    instance uuid   NOT NULL,
    PRIMARY KEY (term, instance)
);

CREATE TABLE archived_instances (
    id     uuid PRIMARY KEY,
    parent uuid,
    state  text NOT NULL
);
CREATE INDEX archived_instances_parent ON archived_instances (parent, id) WHERE parent IS NOT NULL;
CREATE TABLE archived_journal (LIKE journal INCLUDING ALL);
CREATE TABLE archived_parts (LIKE parts INCLUDING ALL);
CREATE TABLE archived_listings (LIKE listings INCLUDING ALL);
CREATE TABLE archived_terms (LIKE terms INCLUDING ALL);

-- Archived instances whose children have still to follow.
CREATE TABLE archiving (id uuid PRIMARY KEY);

-- Readers use these, and so never see an instance between the two places.
CREATE VIEW all_instances AS SELECT id, parent, state FROM instances UNION ALL TABLE archived_instances;
CREATE VIEW all_journal AS TABLE journal UNION ALL TABLE archived_journal;
CREATE VIEW all_parts AS TABLE parts UNION ALL TABLE archived_parts;
CREATE VIEW all_listings AS TABLE listings UNION ALL TABLE archived_listings;

-- Migrations of instances. Those with `term` are cut into slices in the order of their ids, and
-- `after` is the last so far. `cut_at` is null once all have been.
CREATE TABLE moves (
    id          uuid   PRIMARY KEY,
    after       uuid   NOT NULL DEFAULT '00000000-0000-0000-0000-000000000000',
    term        bigint NOT NULL,
    at          bigint NOT NULL,
    cut_at      bigint DEFAULT 0,
    migrated    bigint NOT NULL DEFAULT 0,
    refused     bigint NOT NULL DEFAULT 0,
    waiting     bigint NOT NULL DEFAULT 0,
    passed_over bigint NOT NULL DEFAULT 0,
    body        text   NOT NULL
);
CREATE INDEX moves_cut_at ON moves (cut_at) WHERE cut_at IS NOT NULL;

-- Instances that are about to have their turn. There are only ever a few rows.
CREATE TABLE move_slices (
    number    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    move      uuid   NOT NULL,
    due       bigint NOT NULL,
    instances uuid[] NOT NULL
);
CREATE INDEX move_slices_move ON move_slices (move);

CREATE TABLE move_results (
    move     uuid    NOT NULL,
    instance uuid    NOT NULL,
    migrated boolean NOT NULL,
    waiting  boolean NOT NULL,
    reasons  text    NOT NULL,
    PRIMARY KEY (move, instance)
);

-- Idempotency records. `key` is a digest of the caller and their key.
CREATE TABLE commands (
    key         uuid   PRIMARY KEY,
    fingerprint uuid   NOT NULL,
    at          bigint NOT NULL,
    reply       text   NOT NULL
);
CREATE INDEX commands_at ON commands (at);

CREATE TABLE rejected (
    number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at     bigint NOT NULL,
    body   text   NOT NULL
);

-- The messages of one commit, until NATS has them.
CREATE TABLE outbox (
    id       uuid   PRIMARY KEY,
    due      bigint NOT NULL,
    messages text   NOT NULL
);
CREATE INDEX outbox_due ON outbox (due);

-- Where in their stream some jobs of one kind were stored.
CREATE TABLE receipts (
    kind      text     NOT NULL,
    number    bigint   GENERATED ALWAYS AS IDENTITY,
    at        bigint   NOT NULL,
    instances uuid[]   NOT NULL,
    sessions  uuid[]   NOT NULL,
    sequences bigint[] NOT NULL,
    PRIMARY KEY (kind, number)
);

-- Letters between parents and children.
CREATE TABLE mail (
    recipient uuid   NOT NULL,
    number    bigint GENERATED ALWAYS AS IDENTITY,
    due       bigint NOT NULL,
    letter    text   NOT NULL,
    PRIMARY KEY (recipient, number)
);
CREATE INDEX mail_due ON mail (due);

-- Completed jobs that can be undone. `owner` is the instance whose rollback has taken one on.
CREATE TABLE undo (
    instance uuid   NOT NULL,
    number   bigint GENERATED ALWAYS AS IDENTITY,
    owner    uuid,
    record   text   NOT NULL,
    PRIMARY KEY (instance, number)
);
CREATE INDEX undo_owner ON undo (owner, number) WHERE owner IS NOT NULL;

-- A slot is a digest of an event's name and key, or of its name alone.
CREATE TABLE waits (
    instance uuid   NOT NULL,
    id       uuid   NOT NULL,
    slot     uuid   NOT NULL,
    -- The slot of its name alone.
    name     uuid   NOT NULL,
    number   bigint GENERATED ALWAYS AS IDENTITY,
    body     text   NOT NULL,
    PRIMARY KEY (instance, id)
);
CREATE INDEX waits_slot ON waits (slot, number);
CREATE INDEX waits_name ON waits (name, number) WHERE name IS NOT NULL;

-- Events that nothing has waited for yet.
CREATE TABLE kept_events (
    number    bigint GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY,
    slot      uuid   NOT NULL,
    name_slot uuid   NOT NULL,
    expires   bigint NOT NULL,
    body      text   NOT NULL
);
-- A condition that always holds keeps the planner from using an index for its later columns alone,
-- as it would while the table is empty.
CREATE INDEX kept_events_slot ON kept_events (slot, number) WHERE slot IS NOT NULL;
CREATE INDEX kept_events_name ON kept_events (name_slot, number) WHERE name_slot IS NOT NULL;
CREATE INDEX kept_events_expires ON kept_events (expires);

-- `worker` and `until` are the lease on its source, and `trouble` is why that cannot be read.
CREATE TABLE event_definitions (
    name    text   PRIMARY KEY,
    worker  uuid,
    until   bigint NOT NULL DEFAULT 0,
    trouble text,
    body    text   NOT NULL
);

-- Events on their way through their handlers. One with a `slot` holds up the later ones there.
CREATE TABLE chains (
    id     uuid    PRIMARY KEY,
    number bigint  NOT NULL UNIQUE DEFAULT nextval('kept_events_number_seq'),
    slot   uuid,
    ready  boolean NOT NULL,
    name   text    NOT NULL,
    body   text    NOT NULL
);
CREATE INDEX chains_slot ON chains (slot, number) WHERE slot IS NOT NULL;
CREATE INDEX chains_ready ON chains (number) WHERE ready;

-- The last message that was taken from a stream of events.
CREATE TABLE feeds (
    name      text   PRIMARY KEY,
    sequence  bigint NOT NULL,
    stored_at bigint NOT NULL
);

-- `audience` is a digest of the rules that say who sees it. `rank` is -1 - priority.
CREATE TABLE work_items (
    instance   uuid   NOT NULL,
    item       uuid   PRIMARY KEY,
    audience   uuid   NOT NULL,
    rank       bigint NOT NULL,
    offered_at bigint NOT NULL,
    body       text   NOT NULL
);
CREATE INDEX work_items_audience ON work_items (audience, rank, offered_at, item)
    WHERE audience IS NOT NULL;
CREATE INDEX work_items_instance ON work_items (instance);

-- What an agent has set on an item for their own view.
CREATE TABLE item_settings (
    agent    text NOT NULL,
    item     uuid NOT NULL,
    instance uuid NOT NULL,
    body     text NOT NULL,
    PRIMARY KEY (agent, item)
);

-- One row. It is raised last in a transaction, so revisions commit in their order, with no gap.
CREATE TABLE revision (number bigint NOT NULL);
INSERT INTO revision VALUES (1);

-- What each recent revision changed on the worklists.
CREATE TABLE news (
    revision bigint PRIMARY KEY,
    body     text   NOT NULL
);

CREATE TABLE subscriptions (
    id      uuid   PRIMARY KEY,
    agent   text   NOT NULL,
    expires bigint NOT NULL,
    body    text   NOT NULL
);
CREATE INDEX subscriptions_agent ON subscriptions (agent);

-- A blob with no owner holds a value that did not fit a message.
CREATE TABLE blobs (
    id         uuid    PRIMARY KEY,
    size       bigint  NOT NULL,
    touched_at bigint  NOT NULL,
    finished   boolean NOT NULL,
    owner      text
);

CREATE TABLE blob_chunks (
    blob  uuid   NOT NULL REFERENCES blobs ON DELETE CASCADE,
    start bigint NOT NULL,
    data  bytea  NOT NULL,
    PRIMARY KEY (blob, start)
);
ALTER TABLE blob_chunks ALTER data SET STORAGE EXTERNAL;

-- The values that name a blob.
CREATE TABLE blob_uses (
    blob     uuid NOT NULL REFERENCES blobs,
    instance uuid NOT NULL,
    element  text NOT NULL,
    PRIMARY KEY (blob, instance, element)
);
CREATE INDEX blob_uses_instance ON blob_uses (instance) WHERE instance IS NOT NULL;

DO $$
DECLARE
    name text;
    target text[];
BEGIN
    -- Rows pass through these quickly, so vacuum goes by their number and not by the table's size.
    FOREACH name IN ARRAY ARRAY['outbox', 'receipts', 'mail', 'waits', 'kept_events', 'work_items', 'news',
        'terms', 'archiving', 'move_slices', 'chains']
    LOOP
        EXECUTE format('ALTER TABLE %I SET (autovacuum_vacuum_scale_factor = 0.01,
            autovacuum_vacuum_threshold = 2000, autovacuum_vacuum_cost_delay = 0,
            toast.autovacuum_vacuum_scale_factor = 0.01, vacuum_truncate = false)', name);
    END LOOP;

    -- The default compression costs more than all the rest of writing a large row.
    FOREACH target SLICE 1 IN ARRAY ARRAY[
        ['instances', 'state'], ['journal', 'entries'], ['parts', 'value'], ['outbox', 'messages'],
        ['news', 'body'], ['mail', 'letter'], ['kept_events', 'body'], ['commands', 'reply'],
        ['listings', 'facts'], ['archived_listings', 'facts'], ['archived_instances', 'state'],
        ['archived_journal', 'entries'], ['archived_parts', 'value'],
        ['receipts', 'instances'], ['receipts', 'sessions'], ['receipts', 'sequences']]
    LOOP
        BEGIN
            EXECUTE format('ALTER TABLE %I ALTER %I SET COMPRESSION lz4', target[1], target[2]);
        EXCEPTION WHEN feature_not_supported THEN
            EXECUTE format('ALTER TABLE %I ALTER %I SET STORAGE EXTERNAL', target[1], target[2]);
        END;
    END LOOP;
END $$;
