/** Which texts can be steps. They run as the owner, and not through the proxy. */

import type { Document } from 'mongodb';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { HOW_SENT } from '../../../../../shared/engines/mongodb/capture.js';
import { ApiError } from '../../../../../shared/errors.js';
import { excerpt } from '../../../../blueprints/phrases.js';
import { invalidInput } from '../../../../http/input.js';
import { collectionsIn, LISTS, outlineOf, partsOf, portable } from '../../language/outline.js';
import { print, readCommands, readScript } from '../../language/script.js';
import { isUsers } from '../shape.js';

/** Gives the text to queue. */
export function checkDataStep(text: string): string {
  const statements = [...readScript(text)];
  const other = statements.find(({ commands }) => commands.some((command) => outlineOf(command).kind !== 'data'));
  if (other) {
    throw new ApiError(
      'bad_request',
      `${excerpt(other.text)} cannot be a data step; use an insert, update or delete, or a pipeline that ends in $merge or $out. ` +
        'Schema changes are queued by running them as ordinary queries.',
    );
  }
  const message = whyNotStep(text);
  if (message) throw invalidInput({ path: ['statement'], message });
  return statements.map((statement) => statement.text).join(';\n');
}

export function standsAlone(text: string): boolean {
  return whyNotStep(text) === undefined;
}

export function whyNotStep(text: string): string | undefined {
  try {
    const commands = readCommands(text);
    if (commands.length === 0) return 'must hold a statement';
    const isSchema = commands.some((command) => outlineOf(command).kind === 'schema');
    if (isSchema && commands.length > 1) return 'must hold a schema change alone';
    return commands.map(whyNotCommand).find(Boolean);
  } catch (error) {
    if (error instanceof ApiError) return `must be readable (${error.message})`;
    throw error;
  }
}

/** None for a text that cannot be read, as one that was captured may be. */
export function commandsIn(text: string): Document[] {
  try {
    return readCommands(text).flatMap(partsOf);
  } catch (error) {
    if (error instanceof ApiError) return [];
    throw error;
  }
}

export function stepsOfUndo(undo: string[], workspace: string): Step[] {
  const steps = undo.flatMap(readCommands).map((given): Step => {
    const command = portable(given, workspace);
    const message = whyNotCommand(command);
    if (message) throw invalidInput({ path: ['undo'], message });
    return { sql: print(command), kind: outlineOf(command).kind ?? 'data', settings: {} };
  });
  if (steps.length === 0) throw invalidInput({ path: ['undo'], message: 'must hold a statement' });
  return steps;
}

function whyNotCommand(command: Document): string | undefined {
  const { name, kind, stage } = outlineOf(command);
  if (!kind) return `must not hold ${name}`;
  const list = LISTS[name] ?? (name === 'findAndModify' && !command.remove ? 'update' : undefined);
  if (list && !command[list]) return `must hold the ${list} of its ${name}`;
  const own = collectionsIn(command).find((collection) => !isUsers(collection));
  if (own !== undefined) return `must not name ${own}`;
  const option = Object.keys(command).find((field) => HOW_SENT.test(field) && command[field] !== undefined);
  if (option) return `must not hold ${option}`;
  const given = stage && command.pipeline.at(-1)[stage];
  if ((given?.into ?? given)?.db !== undefined) return 'must not name a database';
  const repeats = Array.isArray(given?.whenMatched) || given?.whenMatched === 'fail';
  return repeats
    ? 'must merge with whenMatched merge, replace or keepExisting, which can be repeated after a failure'
    : undefined;
}
