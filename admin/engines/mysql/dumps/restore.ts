/** Fills an empty database, and checks one. All that a dump holds is run by the database's owner. */
import { isDeepStrictEqual } from 'node:util';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { FillOptions } from '../../../engine/dumps.js';
import type { Services } from '../../../services.js';
import { quoteName } from '../quote.js';
import { readDefinitions, withCounter } from './definitions.js';
import type { Contents } from './format.js';
import { describeProgram, setPrograms } from './programs.js';
import { COPY_SETTINGS, fromRaw, withRawSession } from './raw-session.js';
import { compareDigests, digestOf } from './rows.js';

/** Resolves to a sentence for each view that could not be made. */
export function fill(
  services: Services,
  ownerLogin: ServerLogin,
  { header, statements }: Contents,
  { schemaOnly }: FillOptions = {},
): Promise<string[]> {
  return withRawSession(services, ownerLogin, async (owner) => {
    const counters = new Map(schemaOnly ? [] : header.counters);
    for (const table of header.tables) await owner.run(withCounter(table, counters.get(table.name)));
    await owner.run('SET NAMES binary');
    // The next statement is read while the server runs this one.
    let running = Promise.resolve();
    for await (const statement of schemaOnly ? [] : statements) {
      await running;
      running = owner.run(statement);
      running.catch(() => {});
    }
    await running;
    await owner.run(`SET ${COPY_SETTINGS}`);
    // Last, so that no trigger fires.
    return setPrograms(owner, header.programs, header.collation);
  });
}

/** The first difference from contents whose statements have been read, as a phrase. Other versions word definitions differently. */
export function compareWith(
  services: Services,
  superuser: ServerLogin,
  { header, digests }: Contents,
): Promise<string | undefined> {
  return withRawSession(services, superuser, async (session) => {
    const { tables, programs } = await readDefinitions(session);
    const present = new Set(programs.map(describeProgram));
    const missing = header.programs.map(describeProgram).find((program) => !present.has(program));
    if (missing) return `it lacks ${missing}`;
    for (const [index, table] of header.tables.entries()) {
      const found = tables.find(({ name }) => name === table.name);
      if (!isDeepStrictEqual(found?.columns, table.columns))
        return `it lacks ${found ? 'columns of ' : ''}table ${quoteName(fromRaw(table.name))}`;
      const difference = compareDigests(table, digests[index], await digestOf(session, table));
      if (difference) return difference;
    }
    return undefined;
  });
}
