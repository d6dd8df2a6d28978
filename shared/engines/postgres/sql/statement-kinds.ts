import type { Need } from '../../../access.js';
import { readDefinition } from './definitions.js';
import type { SessionAction } from './facts.js';
import { changeOfReset, changesOfSet } from './settings.js';
import { type Draft, outline, raiseNeed, type StatementReader } from './statement-reader.js';

interface Kind {
  name: string;
  need: Need;
  /** Reads what else the statement's opening tells. True when it stops at an inner statement. */
  read?: (reader: StatementReader, draft: Draft) => boolean | undefined;
}

const KINDS = new Map<string, Kind>();

function kinds(keywords: string, need: Need, read?: Kind['read'], name?: string): void {
  for (const keyword of keywords.split(' ')) KINDS.set(keyword, { name: name ?? keyword.toUpperCase(), need, read });
}

function acts(action: SessionAction): Kind['read'] {
  return (_, draft) => void Object.assign(draft, { action });
}

// Every word that can start a statement in PostgreSQL's grammar is here; a test holds this list against the parser.
kinds('select with values table', 'read', undefined, 'SELECT');
kinds('show fetch move notify lock savepoint release end abort begin start', 'read');
kinds('commit rollback', 'read', readTransactionEnd);
kinds('listen', 'read', acts({ type: 'keep-state' }));
kinds('unlisten close', 'read', acts({ type: 'drop-state' }));
kinds('set', 'read', readSet);
kinds('reset', 'read', readReset);
kinds('discard', 'read', readDiscard);
kinds('prepare', 'read', readPrepare);
kinds('execute', 'read', readExecute);
kinds('deallocate', 'read', readDeallocate);
kinds('declare', 'read', readDeclare);
kinds('explain', 'read', readExplain);
kinds('copy', 'read', readCopy);
kinds('insert update merge', 'write', adds);
kinds('delete truncate', 'write');
kinds('call', 'write', readProcedure);
kinds('create alter drop', 'temp', (reader, draft) => void readDefinition(reader, draft), '');
kinds('do', 'ddl', readProcedure);
kinds('load', 'ddl', acts({ type: 'keep-state' }));
kinds('analyze analyse', 'ddl', readAnalyze, 'ANALYZE');
kinds('grant revoke', 'ddl', readGrant);
kinds('refresh', 'ddl', adds);
kinds('cluster comment import reindex repack security vacuum wait', 'ddl');
kinds('checkpoint reassign', 'server');

/** Reads a statement's opening words, and those of any statement that it wraps. */
export function readOpening(reader: StatementReader, draft: Draft): void {
  for (;;) {
    const kind = KINDS.get(reader.token === '(' ? 'select' : reader.keyword);
    // No statement starts so. PostgreSQL parses a whole message before it runs any of it, and will say what is wrong.
    if (!kind) return;
    draft.kind ||= kind.name;
    raiseNeed(draft, kind.need);
    if (!kind.read?.(reader, draft)) return;
  }
}

function adds(_: StatementReader, draft: Draft): undefined {
  draft.addsData = true;
}

function readProcedure(_: StatementReader, draft: Draft): undefined {
  draft.action = { type: 'procedure' };
  draft.addsData = true;
}

/** A prepared transaction outlives its session, and keeps its locks. */
function readTransactionEnd(reader: StatementReader, draft: Draft): undefined {
  reader.advance();
  if (reader.keyword !== 'prepared') return;
  draft.kind += ' PREPARED';
  raiseNeed(draft, 'server');
}

function readSet(reader: StatementReader, draft: Draft): undefined {
  const changes = changesOfSet(reader);
  if (changes.length > 0) draft.settings = changes;
}

function readReset(reader: StatementReader, draft: Draft): undefined {
  const change = changeOfReset(reader);
  reader.advance();
  if (reader.keyword === 'all') draft.action = { type: 'reset-all' };
  else draft.settings = [change];
}

function readDiscard(reader: StatementReader, draft: Draft): undefined {
  reader.advance();
  draft.action = { type: reader.keyword === 'all' ? 'discard-all' : 'drop-state' };
}

function readPrepare(reader: StatementReader, draft: Draft): boolean {
  reader.advance();
  if (outline(reader.peek(2)) === 'transaction ?') {
    draft.kind = 'PREPARE TRANSACTION';
    raiseNeed(draft, 'server');
    return false;
  }
  draft.action = { type: 'prepare', name: reader.name() };
  return reader.skipPast('as') !== '';
}

function readExecute(reader: StatementReader, draft: Draft): undefined {
  reader.advance();
  draft.action = { type: 'execute', name: reader.name() };
}

function readDeallocate(reader: StatementReader, draft: Draft): undefined {
  reader.advance();
  if (reader.peek(2).length === 2) reader.accept('prepare');
  draft.action = reader.keyword === 'all' ? { type: 'deallocate-all' } : { type: 'deallocate', name: reader.name() };
}

function readDeclare(reader: StatementReader, draft: Draft): boolean {
  if (reader.skipPast('with', 'for') === 'for') return true;
  draft.action = { type: 'keep-state' };
  return reader.skipPast('for') !== '';
}

function readExplain(reader: StatementReader): boolean {
  reader.advance();
  if (reader.token === '(' && !/^\( (\(|(select|with|table) |values \()/.test(outline(reader.peek(3)))) {
    while (reader.depth > 0 && reader.lexer.token !== 'end') reader.advance();
    reader.advance();
    return true;
  }
  if (!reader.accept('analyze')) reader.accept('analyse');
  reader.accept('verbose');
  return true;
}

function readCopy(reader: StatementReader, draft: Draft): undefined {
  const inward = reader.skipPast('from', 'to') === 'from';
  if (inward) {
    raiseNeed(draft, 'write');
    draft.addsData = true;
  }
  if (reader.accept('stdin') || reader.accept('stdout')) draft.action = { type: inward ? 'copy-in' : 'copy-out' };
  else if (reader.token !== 'end') raiseNeed(draft, 'server');
}

function readAnalyze(reader: StatementReader, draft: Draft): undefined {
  if (/^\w+ (verbose )?(pg_temp \. )?[^\s(]+$/.test(outline(reader.peek(6)))) draft.mayTargetTemp = true;
}

/** Without ON, it grants a role, and roles belong to the whole server. */
function readGrant(reader: StatementReader, draft: Draft): undefined {
  if (!reader.skipPast('on')) raiseNeed(draft, 'server');
}
