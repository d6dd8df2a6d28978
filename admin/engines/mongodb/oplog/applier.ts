/** Repeats one database's entries of an oplog on another server, where it has the same name. */
import { type Element, edit, encode, type Fields, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { CODE } from '../../../../shared/engines/mongodb/errors.js';
import { documentsOf } from '../../../../shared/engines/mongodb/messages.js';
import { EngineError } from '../../../engine/errors.js';
import { BUCKETS, type Collection, createCollection, createIndexes, UNCONFIRMED } from '../dumps/collections.js';
import { suspendInIndex, suspendInOptions } from '../dumps/expiry.js';
import { fill, inCommands } from '../dumps/fill.js';
import type { RawSession } from '../dumps/raw-session.js';
import { takeSnapshot } from '../dumps/snapshot.js';
import { ignoring } from '../errors.js';

const VIEWS = 'system.views';

const asItIs = (definition: Buffer): Buffer => definition;
/** An entry about a time series names its buckets. */
const seriesOf = (collection: string): string =>
  collection.startsWith(BUCKETS) ? collection.slice(BUCKETS.length) : collection;

export class Applier {
  /** The bytes that have been written, by the collection that stores them. */
  readonly written = new Map<string, number>();
  schemaChanges = 0;
  #writes: Buffer[] = [];
  readonly #options: typeof asItIs;
  readonly #index: typeof asItIs;

  constructor(
    private readonly session: RawSession,
    private readonly database: string,
    { suspendsExpiry = false } = {},
  ) {
    [this.#options, this.#index] = suspendsExpiry ? [suspendInOptions, suspendInIndex] : [asItIs, asItIs];
  }

  /** Passes over what is about another database. */
  async apply(entries: Buffer[]): Promise<void> {
    for (const entry of entries) await this.#add(fieldsOf(entry));
    await this.#flush();
  }

  async #add(entry: Fields): Promise<void> {
    const { op, ns, o, o2 } = Object.fromEntries(entry) as Record<'op' | 'ns' | 'o' | 'o2', Element>;
    const grouped = op.string === 'c' && fieldsOf(o.value).get('applyOps');
    if (grouped) for (const member of documentsOf(grouped)) await this.#add(fieldsOf(member));
    if (op.string === 'n' || grouped || !ns.string?.startsWith(`${this.database}.`)) return;
    const collection = this.#collectionOf(ns);
    if (op.string === 'c' || collection === VIEWS) {
      await this.#flush();
      this.schemaChanges++;
      await (op.string === 'c' ? this.#command(o.value) : this.#view(o.value));
    } else if (!seriesOf(collection).startsWith('system.')) {
      // Without the collection's UUID, which is another here.
      this.#writes.push(encode({ op, ns, o, o2 }));
      this.written.set(collection, (this.written.get(collection) ?? 0) + o.value.length);
    }
  }

  async #flush(): Promise<void> {
    for (const applyOps of inCommands(this.#writes.splice(0))) {
      await this.session.run('admin', {
        applyOps,
        alwaysUpsert: false,
        bypassDocumentValidation: true,
        ...UNCONFIRMED,
      });
    }
  }

  /** As an ordinary command, since `applyOps` takes none from a superuser. */
  async #command(command: Buffer): Promise<unknown> {
    const { session, database } = this;
    const fields = fieldsOf(command);
    const [{ name: kind, string: collection = '' }] = [...fields.values()] as [Element];
    const [name, rest] = [seriesOf(collection), edit(command, { [kind]: undefined })];
    if (name.startsWith('system.')) return;
    switch (kind) {
      case 'create': {
        const implied = name === collection ? {} : { validator: undefined, clusteredIndex: undefined };
        return createCollection(session, database, name, this.#options(edit(rest, implied)));
      }
      case 'createIndexes':
        return createIndexes(session, database, collection, [this.#index(rest)]);
      case 'commitIndexBuild':
        return createIndexes(session, database, collection, [...documentsOf(fields.get('indexes'))].map(this.#index));
      case 'startIndexBuild':
      case 'abortIndexBuild':
        return;
      case 'collMod':
        return session.run(database, edit(this.#options(command), { collMod: name, ...UNCONFIRMED }));
      case 'dropIndexes':
      case 'dropDatabase':
        return session.run(database, edit(command, UNCONFIRMED));
      case 'drop':
        return this.#drop(name);
      case 'renameCollection':
        return this.#rename(fields.get(kind) as Element, fields.get('to') as Element);
      default:
        throw new EngineError('rejected', `The oplog has a command "${kind}", which Tenantry cannot repeat.`);
    }
  }

  async #rename(from: Element, to: Element): Promise<unknown> {
    const { session, database } = this;
    const [source, target] = [this.#collectionOf(from), this.#collectionOf(to)];
    if (!source.startsWith(BUCKETS))
      return session.run('admin', { renameCollection: from, to, dropTarget: true, ...UNCONFIRMED });
    // Only the server's own `$out` may rename a time series, so here it is copied.
    const contents = await takeSnapshot(session, database, { followed: true });
    const series = contents.collections.find(({ name }) => name === seriesOf(source)) as Collection;
    await this.#drop(seriesOf(target));
    const collections = [{ ...series, name: seriesOf(target) }];
    await fill(session, database, { ...contents, collections, documentsOf: () => contents.documentsOf(series) });
    return this.#drop(series.name);
  }

  /** An entry has all of a view, or only its name if it is gone. */
  async #view(definition: Buffer): Promise<void> {
    const fields = fieldsOf(definition);
    const [name, viewOn] = [this.#collectionOf(fields.get('_id') as Element), fields.get('viewOn')?.string];
    // A time series has one of its own, which comes and goes with its buckets.
    const isSeries = await this.session.all(this.database, { listCollections: 1, filter: { name: BUCKETS + name } });
    if (isSeries.length > 0) return;
    await this.#drop(name);
    if (viewOn) await createCollection(this.session, this.database, name, edit(definition, { _id: undefined }));
  }

  #drop(name: string): Promise<unknown> {
    return this.session.run(this.database, { drop: name, ...UNCONFIRMED }).catch(ignoring(CODE.NamespaceNotFound));
  }

  #collectionOf(namespace: Element): string {
    return (namespace.string as string).slice(this.database.length + 1);
  }
}
