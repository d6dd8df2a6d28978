/** What a member or a key holds, and the flags that end it. */
import type { Reply } from '../../shared/client/api-types.js';
import { list, number, toggle, type Values } from '../define.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';
import { printable, tableText } from '../terminal/output.js';

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

type Ended = Pick<Reply<'delete', '/members/{user_id}'>, 'rotated' | 'still_valid'>;
type Holdings = Ended['still_valid'];

export const rotateFlags = {
  rotate: toggle('--rotate', 'Also replace the database passwords that were shown to them'),
  graceSeconds: number('--grace-seconds <seconds>', 'How long the replaced passwords still work'),
};

export const endingFlags = {
  ...rotateFlags,
  keep: list('--keep <id-or-name>', 'Keys, tokens and webhooks to leave as they are'),
};

export function rotationOf({ rotate, graceSeconds }: Values<typeof rotateFlags>): {
  rotate?: boolean;
  grace_seconds?: number;
} {
  if (graceSeconds !== undefined && !rotate) throw new CommandError('--grace-seconds needs --rotate.');
  return { rotate, grace_seconds: graceSeconds };
}

export async function endingOf(
  session: Session,
  path: { user_id: string },
  flags: Values<typeof endingFlags>,
): Promise<ReturnType<typeof rotationOf> & { keep?: string }> {
  if (!flags.keep) return rotationOf(flags);
  const { api_keys, tokens, webhooks } = await session.api.get('/members/{user_id}/access', { path });
  const idOf = (given: string): string => {
    const ids = [...api_keys, ...tokens, ...webhooks].filter(({ name }) => name === given).map(({ id }) => id);
    if (ids.length > 1) throw new CommandError(`They have several named "${given}"; give an id: ${ids.join(', ')}.`);
    return ids[0] ?? given;
  };
  return { ...rotationOf(flags), keep: flags.keep.map(idOf).join(',') };
}

export function holdingsText({ api_keys = [], tokens = [], webhooks = [], passwords = [] }: Partial<Holdings>): string {
  const rows = [
    ...api_keys.map((key) => ({ ...key, kind: 'key' })),
    ...tokens.map((token) => ({ ...token, kind: 'token' })),
    ...webhooks.map((webhook) => ({ ...webhook, kind: 'webhook', role: '', last_used_at: null, expires_at: null })),
    ...passwords.map((password) => ({
      ...password,
      kind: 'password',
      name: password.database,
      id: '',
      last_used_at: null,
    })),
  ];
  if (rows.length === 0) return '';
  return tableText(rows, [
    'kind',
    'name',
    ['project', (row) => row.project_name],
    'role',
    'last_used_at',
    'expires_at',
    'id',
  ]);
}

/** Shown ahead of a question, and so kept out of what scripts read. */
export function previewHoldings(session: Session, heading: string, holdings: Holdings): void {
  const text = holdingsText(holdings);
  if (text && !session.options.yes) console.error(`${printable(heading)}\n${text}\n`);
}

/** `wayOut` says how to end the passwords that were left alone. */
export function showEnded(session: Session, reply: Ended, sentence: string, wayOut: string): void {
  const sections = [
    [
      'Replaced; whatever uses one of these needs its new connection string:',
      holdingsText({ passwords: reply.rotated }),
    ],
    ['These still work:', holdingsText(reply.still_valid)],
  ].flatMap(([heading, table]) => (table ? `${heading}\n${table}` : []));
  session.show(reply, [printable(sentence), ...sections].join('\n\n'));
  if (reply.still_valid.passwords.some(({ expires_at }) => !expires_at)) session.remark(wayOut);
}

export const ROTATE_EACH = 'To end a password, use rotate-password of `tenantry tenants`, `workspaces` or `branches`.';

/** `given` if it is an id, else the id of the one active key or token that has this name. */
export async function idByName<Item extends { name: string }>(
  kind: 'key' | 'token' | 'connected app',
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
