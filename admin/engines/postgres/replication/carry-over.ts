/** What replication does not carry. The first copy brought all of it, so only what has changed since is copied again. */
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import copyStreams from 'pg-copy-streams';
import { fingerprintLargeObjects, ofKind, type Relation } from './inventory.js';
import { firstRows, type Side } from './sides.js';

const LARGE_OBJECT_CHUNK = 4 * 1024 * 1024;

/** Values that change when the thing is written, by name or by large object id. */
export interface Fingerprints {
  relations: Map<string, string>;
  largeObjects: Map<string, string>;
}

export async function takeFingerprints({ agent, superuser }: Side, relations: Relation[]): Promise<Fingerprints> {
  const tracked = ofKind(relations, 'copied', 'view');
  const fingerprint = "concat(count(*), ' ', sum(hashtextextended(concat(xmin, ctid), 0))) AS fingerprint";
  const [rows, largeObjects] = await Promise.all([
    firstRows<{ fingerprint: string }>(
      agent,
      tracked.map(({ rows }) => `SELECT ${fingerprint} FROM ${rows}`),
    ),
    fingerprintLargeObjects(superuser),
  ]);
  return { relations: new Map(tracked.map(({ name }, index) => [name, rows[index]?.fingerprint ?? ''])), largeObjects };
}

/** Call it once the source is fenced and replication has caught up. */
export async function carryOver(
  source: Side,
  target: Side,
  relations: Relation[],
  copied: Fingerprints,
): Promise<void> {
  const present = await takeFingerprints(source, relations);
  const changed = relations.filter(({ name }) => present.relations.get(name) !== copied.relations.get(name));
  for (const table of ofKind(changed, 'copied')) await copyTable(source, target, table);
  for (const [id, fingerprint] of copied.largeObjects) {
    if (present.largeObjects.get(id) !== fingerprint) await target.agent.query('SELECT lo_unlink($1)', [id]);
  }
  for (const [id, fingerprint] of present.largeObjects) {
    if (copied.largeObjects.get(id) !== fingerprint) await copyLargeObject(source, target, id);
  }
  await copySequences(source, target, ofKind(relations, 'sequence'));
  await copyViews(source, target, changed);
}

/**
 * A refresh might fail, or give other rows than clients see now. No command puts rows into a materialized view, so the
 * catalog calls it a table meanwhile.
 */
export async function copyViews(source: Side, target: Side, relations: Relation[]): Promise<void> {
  for (const view of ofKind(relations, 'view')) {
    const change = (columns: string): Promise<unknown> =>
      target.superuser.query(`UPDATE pg_class SET ${columns} WHERE oid = $1::regclass`, [view.name]);
    await change("relkind = 'r', relhasrules = false, relispopulated = true");
    await copyTable(source, target, view);
    await change("relkind = 'm', relhasrules = true");
  }
}

async function copyTable(source: Side, target: Side, { name, rows, columns }: Relation): Promise<void> {
  const list = columns.join(', ');
  await target.agent.query(`DELETE FROM ${rows}`);
  await pipeline(
    source.agent.query(copyStreams.to(`COPY (SELECT ${list} FROM ${rows}) TO STDOUT`)),
    target.agent.query(copyStreams.from(`COPY ${name} ${list && `(${list})`} FROM STDIN`)),
  );
}

async function copyLargeObject(source: Side, target: Side, id: string): Promise<void> {
  await target.agent.query('SELECT lo_create($1)', [id]);
  for (let offset = 0; ; offset += LARGE_OBJECT_CHUNK) {
    const { rows } = await source.agent.query('SELECT lo_get($1, $2, $3) AS bytes', [id, offset, LARGE_OBJECT_CHUNK]);
    const bytes: Buffer = rows[0].bytes;
    await target.agent.query('SELECT lo_put($1, $2, $3)', [id, offset, bytes]);
    if (bytes.length < LARGE_OBJECT_CHUNK) return;
  }
}

async function copySequences(source: Side, target: Side, sequences: Relation[]): Promise<void> {
  const states = await firstRows<{ name: string; value: string; is_called: boolean }>(
    source.agent,
    sequences.map(
      ({ name }) => `SELECT ${pg.escapeLiteral(name)} AS name, last_value::text AS value, is_called FROM ${name}`,
    ),
  );
  await target.agent.query(
    'SELECT setval(name, value, is_called) FROM json_to_recordset($1) AS state (name regclass, value bigint, is_called bool)',
    [JSON.stringify(states)],
  );
}
