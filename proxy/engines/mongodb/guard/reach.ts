import type { Need } from '../../../../shared/access.js';
import { type Element, elementsOf, type Fields, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { COMMANDS, type CommandRule } from '../../../../shared/engines/mongodb/commands.js';
import { CommandError } from '../../../../shared/engines/mongodb/errors.js';
import { type Command, documentsOf } from '../../../../shared/engines/mongodb/messages.js';
import { OWN_PREFIX } from '../../../../shared/engines/mongodb/own-collection.js';
import { Refusal } from '../../../../shared/errors.js';

/** The server takes fewer of both. */
const MAX_PIPELINE_DEPTH = 50;
const MAX_STAGES = 10_000;
/** `{id: UUID}`, with no room for the `uid` that would name another login's session. */
const SESSION_ID_BYTES = 30;
const EXPLAINABLE = /^(find|aggregate|count|distinct|update|delete|findAndModify|mapReduce)$/i;

/** Those that name no collection and hold no pipeline. */
const PLAIN_STAGES = new Set(
  `$addFields $bucket $bucketAuto $changeStreamSplitLargeEvent $count $densify $documents $fill $geoNear $group $limit $match
   $project $redact $replaceRoot $replaceWith $sample $score $set $setWindowFields $skip $sort $sortByCount $unset $unwind
   $search $searchMeta $vectorSearch $listSearchIndexes`.split(/\s+/),
);
const SERVER_WIDE_STAGES = /^\$(_|currentOp|list|query|planCacheStats|sharded)/;

/** What a command touches. Making one refuses any that names another database, or a collection of Tenantry's own. */
export class Reach {
  need: Need;
  addsData: boolean;
  /** The collections that it writes to, and might so create. */
  readonly targets: string[] = [];
  /** The first stage of its pipeline. */
  source: string | undefined;
  #stages = 0;

  constructor(
    private readonly command: Command,
    private readonly database: string,
  ) {
    const rule = ruleOf(command.name);
    this.need = rule.need;
    this.addsData = rule.addsData === true;
    if (rule.need === 'server') return;
    this.#checkEnvelope(rule);
    this.#read(command.subject, command.fields, rule);
  }

  /** Of `targets`, those that it would create if they were missing. It may read every statement. */
  get creates(): string[] {
    const { command, targets } = this;
    const upserts = (fields: Fields): boolean => fields.get('upsert')?.isSet === true;
    if (/^findAndModify$/i.test(command.name)) return upserts(command.fields) ? targets : [];
    if (command.name === 'update')
      return command.documents('updates').some((one) => upserts(fieldsOf(one))) ? targets : [];
    if (command.name !== 'bulkWrite') return targets;
    return command.documents('ops').flatMap((document) => {
      const op = fieldsOf(document);
      const index = op.get('insert') ?? (upserts(op) ? op.get('update') : undefined);
      return index ? (targets[index.number ?? -1] ?? targets) : [];
    });
  }

  #checkEnvelope(rule: CommandRule): void {
    const { name, fields, sequences, database, subject } = this.command;
    if (database === undefined) throw new CommandError('FailedToParse', 'a command needs a $db that is a string');
    const forBulkWrite = (): boolean => (fields.get('collection') ?? subject).string === '$cmd.bulkWrite';
    const mayBeAdmin = rule.onAdmin || ((name === 'getMore' || name === 'killCursors') && forBulkWrite());
    if (database !== this.database && !(database === 'admin' && mayBeAdmin)) throw this.#otherDatabase(database);
    const session = fields.get('lsid');
    if (session) checkSessionId(session.end - session.at);
    for (const sequence of sequences) {
      if (!rule.sequences?.includes(sequence.name)) throw unknownField(name, sequence.name);
    }
  }

  #read(subject: Element, fields: Fields, { names }: CommandRule): void {
    for (const name of fields.keys()) if (name[0] === '$' && name !== '$db') throw unknownField(subject.name, name);
    if (fields.get('bypassDocumentValidation')?.isSet) this.need = 'ddl';
    const isOnDatabase = subject.name === 'aggregate' && subject.number !== undefined;
    const collection = names === 'collection' && !isOnDatabase ? collectionIn(subject) : '';
    if (names === 'namespace') this.#namespace(subject);

    switch (subject.name) {
      case 'insert':
      case 'update':
        this.targets.push(collection);
        return;
      case 'findAndModify':
      case 'findandmodify':
        this.addsData = fields.has('update');
        this.targets.push(collection);
        return;
      case 'bulkWrite':
        for (const info of this.command.documents('nsInfo'))
          this.targets.push(this.#namespace(fieldsOf(info).get('ns')));
        this.addsData = this.command.documents('ops').some((op) => elementsOf(op).next().value?.name !== 'delete');
        return;
      case 'aggregate':
        this.#pipeline(fields.get('pipeline'), 0);
        return;
      case 'create':
      case 'collMod':
        if (fields.has('viewOn')) collectionIn(fields.get('viewOn'));
        this.#pipeline(fields.get('pipeline'), 1);
        return;
      case 'mapReduce':
      case 'mapreduce':
        this.#mapReduceOutput(fields.get('out'));
        return;
      case 'renameCollection':
        this.#namespace(fields.get('to'));
        return;
      case 'getMore':
        collectionIn(fields.get('collection'));
        return;
      case 'explain':
        this.#explained(subject);
        return;
      case 'endSessions':
      case 'killSessions':
      case 'refreshSessions':
        for (const { length } of documentsOf(subject)) checkSessionId(length);
    }
  }

  #explained({ document }: Element): void {
    const fields = document && fieldsOf(document);
    const [subject] = fields?.values() ?? [];
    if (!fields || !subject) throw new CommandError('BadValue', 'explain takes a command');
    const rule = ruleOf(subject.name);
    if (!EXPLAINABLE.test(subject.name)) throw new CommandError('BadValue', `${subject.name} cannot be explained`);
    this.#checkDatabase(fields.get('$db'));
    this.need = rule.need;
    this.#read(subject, fields, rule);
    this.targets.length = 0;
    this.addsData = false;
  }

  #pipeline(pipeline: Element | undefined, depth: number): void {
    if (depth > MAX_PIPELINE_DEPTH) throw new CommandError('Overflow', `pipelines may nest ${MAX_PIPELINE_DEPTH} deep`);
    this.#countStage();
    for (const document of documentsOf(pipeline)) {
      const [stage, second] = elementsOf(document);
      if (!stage || second) {
        throw new CommandError(
          'Location40323',
          'A pipeline stage specification object must contain exactly one field.',
        );
      }
      const isSource = depth === 0 && this.source === undefined;
      if (isSource) this.source = stage.name;
      this.#countStage();
      if (!PLAIN_STAGES.has(stage.name)) this.#stage(stage, depth, isSource);
    }
  }

  #stage(stage: Element, depth: number, isSource: boolean): void {
    const { name, document } = stage;
    const options: Fields = document && name !== '$facet' ? fieldsOf(document) : new Map();
    this.#checkDatabase(options.get('db'));
    switch (name) {
      case '$facet':
        this.#pipelines(stage, depth);
        return;
      case '$lookup':
      case '$graphLookup':
      case '$unionWith': {
        const from = name === '$unionWith' ? (document ? options.get('coll') : stage) : options.get('from');
        if (from) this.#collection(from);
        this.#pipeline(options.get('pipeline'), depth + 1);
        return;
      }
      case '$rankFusion':
      case '$scoreFusion': {
        const input = options.get('input')?.document;
        this.#pipelines(input && fieldsOf(input).get('pipelines'), depth);
        return;
      }
      case '$out':
        this.#writesTo(this.#collection(stage));
        return;
      case '$merge':
        this.#writesTo(this.#collection(document ? options.get('into') : stage));
        return;
      case '$changeStream':
      case '$collStats':
      case '$indexStats':
        if (options.get('allChangesForCluster')?.isSet) throw serverWide('allChangesForCluster');
        // Only there is what they must not show taken out.
        if (isSource) return;
        throw new Refusal('forbidden', `${name} may only be the first stage of the outermost pipeline`);
    }
    if (SERVER_WIDE_STAGES.test(name)) throw serverWide(name);
    throw new CommandError('Location40324', `Unrecognized pipeline stage name: '${name.slice(0, 100)}'`);
  }

  #pipelines(byName: Element | undefined, depth: number): void {
    if (byName?.document) for (const pipeline of elementsOf(byName.document)) this.#pipeline(pipeline, depth + 1);
  }

  #countStage(): void {
    if (++this.#stages > MAX_STAGES) throw new CommandError('Overflow', `a command may have ${MAX_STAGES} stages`);
  }

  #mapReduceOutput(out: Element | undefined): void {
    const options: Fields = out?.document ? fieldsOf(out.document) : new Map(out && [['replace', out]]);
    this.#checkDatabase(options.get('db'));
    for (const way of ['normal', 'replace', 'merge', 'reduce']) {
      if (options.has(way)) this.#writesTo(collectionIn(options.get(way)));
    }
  }

  #writesTo(collection: string): void {
    if (this.need === 'read') this.need = 'write';
    this.addsData = true;
    this.targets.push(collection);
  }

  /** Given by its name, or as `{db, coll}`. */
  #collection(element: Element | undefined): string {
    if (!element?.document) return collectionIn(element);
    const fields = fieldsOf(element.document);
    this.#checkDatabase(fields.get('db'));
    return collectionIn(fields.get('coll'));
  }

  #namespace(element: Element | undefined): string {
    const [database = '', ...rest] = nameIn(element).split('.', 256);
    if (database !== this.database) throw this.#otherDatabase(database);
    return checkCollection(rest.join('.'));
  }

  #checkDatabase(element: Element | undefined): void {
    if (element && element.string !== this.database) throw this.#otherDatabase(element.string ?? '');
  }

  #otherDatabase(name: string): Refusal {
    const message = `not authorized on ${name.slice(0, 100)} to execute command ${this.command.name}`;
    return new Refusal('forbidden', message, `This connection reaches only the database ${this.database}.`);
  }
}

export function serverWide(what: string): Refusal {
  return new Refusal('forbidden', `${what.slice(0, 100)} is not allowed: it reaches beyond this database`);
}

function ruleOf(name: string): CommandRule {
  const rule = COMMANDS.get(name);
  if (!rule) throw new CommandError('CommandNotFound', `no such command: '${name.slice(0, 100)}'`);
  return rule;
}

function collectionIn(element: Element | undefined): string {
  return checkCollection(nameIn(element));
}

/** The server would take a UUID too, which could be any collection's. */
function nameIn(element: Element | undefined): string {
  const name = element?.string;
  if (name === undefined) throw new CommandError('InvalidNamespace', "a collection's name must be given as a string");
  return name;
}

function checkCollection(name: string): string {
  if (!name.startsWith(OWN_PREFIX)) return name;
  throw new Refusal('forbidden', `collections whose names begin with ${OWN_PREFIX} are Tenantry's own`);
}

function checkSessionId(bytes: number): void {
  if (bytes !== SESSION_ID_BYTES) throw new Refusal('forbidden', 'a session is named by its id alone, which is a UUID');
}

function unknownField(command: string, name: string): CommandError {
  return new CommandError('IDLUnknownField', `BSON field '${command}.${name.slice(0, 100)}' is an unknown field`);
}
