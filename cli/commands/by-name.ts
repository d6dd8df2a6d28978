import { CommandError, EXIT } from '../exit.js';

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

/** `given` if it is an id, else the id of the one active key or token that has this name. */
export async function idByName<Item extends { name: string }>(
  kind: 'key' | 'token',
  given: string,
  items: AsyncIterable<Item>,
  idIfActive: (item: Item) => string | false,
): Promise<string> {
  if (UUID.test(given)) return given;
  const ids: string[] = [];
  for await (const item of items) {
    const id = item.name === given && idIfActive(item);
    if (id) ids.push(id);
  }
  const [only, another] = ids;
  if (another)
    throw new CommandError(`Several ${kind}s are named "${given}"; give one's id: ${ids.join(', ')}.`, EXIT.conflict);
  if (only) return only;
  throw new CommandError(
    `No active ${kind} is named "${given}"; \`tenantry ${kind}s list\` shows them.`,
    EXIT.notFound,
  );
}
