/** Reads statements: calls in mongosh's syntax, and commands in Extended JSON. */

import { createRequire } from 'node:module';
import type { AnyNode } from 'acorn';
import type { Document } from 'bson';
import { bson } from '../../../../shared/engines/mongodb/bson.js';
import { jsonOf } from '../../../../shared/engines/mongodb/json.js';
import { MAX_DOCUMENT_BYTES } from '../../../../shared/engines/mongodb/messages.js';
import { ApiError, messageOf } from '../../../../shared/errors.js';
import { markDollars, withLiterals } from './literals.js';
import { find, ON_DATABASE, type Operation, onCollection, onCursor } from './methods.js';
import { dottedName, fail, isDocument, readValue, type Scope, Unreadable } from './values.js';

const BETWEEN = /(?:[\s;]+|\/\/.*|\/\*[\s\S]*?\*\/)?/y;
const SHOW_COLLECTIONS = /^show\s+(collections|tables)\b/i;
const MAX_LINKS = 50;
const EXAMPLE = 'write a call such as db.orders.find({}), or one command such as {"find": "orders"}';

const require = createRequire(import.meta.url);

export interface Statement extends Operation {
  text: string;
  line: number;
  /** It was written as a command, so it may name its database. */
  asCommand: boolean;
}

/** A name, and if that is called its arguments. */
interface Link {
  name: string;
  given?: unknown[];
}

/** Each of `params` is JSON text. Throws a 400 that says where the text cannot be read. */
export function* readScript(script: string, params: string[] = []): Generator<Statement> {
  const scope = { params: params.map((json, at) => markDollars(readJson(json, `params.${at}`, true))) };
  let line = 1;
  for (let at = 0; at < script.length; ) {
    BETWEEN.lastIndex = at;
    let text = BETWEEN.exec(script)?.[0] ?? '';
    if (!text) {
      const rest = script.slice(at);
      const { length, ...operation } = readable('The statement', rest, line, () => {
        const statement = readStatement(rest, scope);
        if (params.length > 0) statement.commands = statement.commands.map(withLiterals);
        statement.commands.forEach(requireSendable);
        return statement;
      });
      text = rest.slice(0, length);
      yield { ...operation, text, line };
    }
    at += text.length;
    line += linesIn(text) - 1;
  }
}

export function readCommands(script: string): Document[] {
  return [...readScript(script)].flatMap(({ commands }) => commands);
}

/** One value in Extended JSON. `what` begins the refusal. */
export function readJson(json: string, what = 'The value', plainOnly = false): unknown {
  return readable(what, json, 1, () => readValue(parse(json), { params: [], plainOnly }));
}

/** With each value's type, and each field in its place. */
export function decode(document: Uint8Array): Document {
  return readJson(jsonOf(Buffer.from(document.buffer, document.byteOffset, document.length), true)) as Document;
}

export function serialize(document: Document): Buffer {
  return Buffer.from(bson().serialize(document));
}

/** As Extended JSON that reads back the same, or with `typed` off as people would write it. */
export function print(document: Document, typed = true): string {
  return jsonOf(serialize(document), typed);
}

function parse(text: string): AnyNode {
  const acorn: typeof import('acorn') = require('acorn');
  return acorn.parseExpressionAt(text, 0, { ecmaVersion: 2022, preserveParens: true });
}

function readStatement(text: string, scope: Scope): Operation & { length: number; asCommand: boolean } {
  const [show] = SHOW_COLLECTIONS.exec(text) ?? [];
  if (show) return { commands: [{ listCollections: 1, nameOnly: true }], length: show.length, asCommand: false };
  const node = parse(text);
  const links =
    node.type === 'ObjectExpression' ? [{ name: 'runCommand', given: [readValue(node, scope)] }] : linksOf(node, scope);
  const [first, ...rest] = links;
  const [command] = first?.given ?? [];
  const asCommand = /^(run|admin)Command$/.test(first?.name ?? '') && rest.length === 0;
  return { ...(asCommand ? { commands: [commandOf(command)] } : operationOf(links)), length: node.end, asCommand };
}

function requireSendable(command: Document): void {
  if (bson().calculateObjectSize(command) > MAX_DOCUMENT_BYTES) fail('a command may have 16 MiB; send it in parts');
  try {
    serialize(command);
  } catch (error) {
    fail(messageOf(error));
  }
}

function commandOf(given: unknown): Document {
  if (typeof given === 'string') return { [given]: 1 };
  return isDocument(given) && Object.keys(given).length > 0 ? given : fail(EXAMPLE);
}

/** What follows `db`, in order. */
function linksOf(start: AnyNode, scope: Scope): Link[] {
  const links: Link[] = [];
  for (let node = start; dottedName(node) !== 'db'; ) {
    const call = node.type === 'CallExpression' ? node : undefined;
    const member = call?.callee ?? node;
    if (member.type !== 'MemberExpression' || links.length > MAX_LINKS) return fail(EXAMPLE);
    const name = member.computed ? readValue(member.property, scope) : dottedName(member.property);
    links.unshift({ name: String(name), given: call?.arguments.map((argument) => readValue(argument, scope)) });
    node = member.object;
  }
  return links;
}

function operationOf(all: Link[]): Operation {
  const links = all.map(
    ({ name, given }, at): Link =>
      at === 0 && name === 'getCollection' && typeof given?.[0] === 'string' ? { name: given[0] } : { name, given },
  );
  const called = links.findIndex(({ given }) => given);
  const [method, ...chained] = links.slice(called);
  if (!method?.given) return fail(EXAMPLE);
  const collection = links.slice(0, called).map(({ name }) => name);
  const operation =
    called === 0
      ? { commands: [find(ON_DATABASE, method.name, 'db')(...method.given)] }
      : onCollection(collection.join('.'), method.name, method.given);
  return chained.reduce((last, { name, given }) => onCursor(last, name, given ?? fail(`.${name} needs ()`)), operation);
}

function readable<Result>(what: string, text: string, firstLine: number, read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof Unreadable || error instanceof SyntaxError)) throw error;
    const { at, pos = at ?? 0 } = error as { at?: number; pos?: number };
    const line = firstLine + linesIn(text.slice(0, pos)) - 1;
    const near = text
      .slice(pos, pos + 30)
      .split('\n')[0]
      ?.trim();
    const where = `in line ${line}, ${near ? `at "${near}"` : 'at its end'}`;
    const fault = error.message.replace(/ \(\d+:\d+\)$|\.$/, '');
    throw new ApiError('bad_request', `${what} cannot be read ${where}: ${fault}.`, { reason: 'syntax_error', line });
  }
}

function linesIn(text: string): number {
  return text.split('\n').length;
}
