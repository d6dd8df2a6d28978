import { contentOf, mayReachBeyondGrants } from './bodies.js';
import { type Draft, outline, raiseNeed, type StatementReader } from './statement-reader.js';

const LOOK_AHEAD = 16;
const MODIFIERS = '(?:(?:or replace|global|local|temp|temporary|unlogged|unique|recursive) )*';
const OBJECT = new RegExp(
  `^(\\w+) (${MODIFIERS})((?:materialized|foreign|event|default) \\w+|user mapping(?= (?:for|if) )|\\w+)(?: (.*))?$`,
);
const TARGET = /^(?:concurrently )?(?:if (?:not )?exists )?(?:only )?(\S+)( \.)?/;
const SERVER_WIDE = /^(role|user|group|database|tablespace|subscription|system|owned)$/;
const RELATION = /^(table|view|sequence|index)$/;
const MAY_BE_TEMPORARY = /^(table|view|sequence|index|function|procedure|type|domain)$/;
/** After one of these, the word TEMP in `INTO TEMP` was the table's name. */
const AFTER_INTO = 'from|where|group|having|window|order|limit|offset|fetch|for|union|intersect|except|with';
const INTO_TEMP = new RegExp(
  `^into ((global|local) )?temp(orary)? (?![.)]|(${AFTER_INTO})( |$))|^into (table )?pg_temp \\.`,
);

/** CREATE, ALTER and DROP. The reader is at that word. */
export function readDefinition(reader: StatementReader, draft: Draft): void {
  const [, verb, modifiers = '', object = '', rest = ''] = OBJECT.exec(outline(reader.peek(LOOK_AHEAD))) ?? [];
  const creates = reader.keyword === 'create';
  draft.kind ||= (verb ? `${verb} ${object}` : reader.keyword).toUpperCase();
  if (creates) draft.addsData = true;

  const onTable = creates && object === 'index' ? (/(?:^| )on (.*)/.exec(rest)?.[1] ?? '') : rest;
  const [, target, qualified] = TARGET.exec(onTable) ?? [];
  const inTempSchema = target === 'pg_temp' && qualified !== undefined && MAY_BE_TEMPORARY.test(object);
  if (creates && object === 'table') noteExecute(reader, draft);
  const dropsSeveral = verb === 'drop' && hasList(reader);

  if (SERVER_WIDE.test(object)) raiseNeed(draft, 'server');
  else if ((inTempSchema && !dropsSeveral) || (creates && modifiers.includes('temp'))) raiseNeed(draft, 'temp');
  else {
    raiseNeed(draft, 'ddl');
    const existing = RELATION.test(object) && (!creates || object === 'index');
    if (inTempSchema || (existing && !qualified)) draft.mayTargetTemp = true;
  }
  if (creates && draft.need === 'temp' && (object === 'function' || object === 'procedure')) readBody(reader, draft);
}

/** A temporary routine must not be a way round the ban on DO. */
function readBody(reader: StatementReader, draft: Draft): void {
  for (; reader.token !== 'end'; reader.advance()) {
    if (reader.token === 'string' && mayReachBeyondGrants(contentOf(reader.lexer))) raiseNeed(draft, 'ddl');
  }
}

/** SELECT … INTO makes a table. The reader is at INTO. */
export function noteSelectInto(reader: StatementReader, draft: Draft): void {
  raiseNeed(draft, INTO_TEMP.test(outline(reader.peek(5))) ? 'temp' : 'ddl');
  draft.addsData = true;
  if (draft.kind === 'SELECT') draft.kind = 'SELECT INTO';
}

function noteExecute(reader: StatementReader, draft: Draft): void {
  if (reader.skipPast('as') && reader.accept('execute')) draft.action = { type: 'execute', name: reader.name() };
}

function hasList(reader: StatementReader): boolean {
  while (reader.token !== 'end' && !(reader.token === ',' && reader.depth === 0)) reader.advance();
  return reader.token === ',';
}
