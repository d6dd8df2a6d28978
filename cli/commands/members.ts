import type { Command } from 'commander';
import { choice, noun, required, toggle, verb, withDefault } from '../define.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';
import { fieldsText } from '../terminal/output.js';
import { endingFlags, endingOf, holdingsText, previewHoldings, ROTATE_EACH, showEnded } from './holdings.js';

const role = choice('--role <role>', 'Their role', ['owner', 'admin', 'member', 'viewer']);

const REPEAT_WITH_ROTATE = 'To end those passwords, run this again with --rotate.';

async function findMember(session: Session, who: string): Promise<{ user_id: string }> {
  for await (const { user_id, email } of session.api.list('/members', 'members')) {
    if (user_id === who || email === who.trim().toLowerCase()) return { user_id };
  }
  throw new CommandError(`${who} is no member; \`tenantry members list\` shows who is.`, EXIT.notFound);
}

export function addMemberCommands(program: Command): void {
  const members = noun(program, 'members', "The organization's people");
  verb(members, 'list', {
    about: 'List members',
    examples: ['members list'],
    run: (session) => session.table(session.api.list('/members', 'members'), ['email', 'role', 'created_at']),
  });
  verb(members, 'invite <email>', {
    about: 'Make a single-use invitation, for you to pass on',
    examples: ['members invite grace@example.com --role admin'],
    flags: { role: withDefault(role, 'member') },
    async run(session, [email], flags) {
      const invitation = await session.api.post('/members', { body: { email, role: flags.role } });
      session.show(
        invitation,
        fieldsText({ invitation_token: invitation.invitation_token, expires_at: invitation.expires_at }),
      );
      session.remark('They pass it to `tenantry signup --invitation`, or to `tenantry join` if they have an account.');
    },
  });
  verb(members, 'invitations', {
    about: 'List open invitations',
    examples: ['members invitations'],
    run: (session) =>
      session.table(session.api.list('/invitations', 'invitations'), ['id', 'email', 'role', 'expires_at']),
  });
  verb(members, 'uninvite <id>', {
    about: 'Withdraw an invitation',
    examples: ['members uninvite 0b0e…'],
    run: async (session, [id]) =>
      session.done(await session.api.delete('/invitations/{id}', { path: { id } }), 'Withdrawn.'),
  });
  verb(members, 'access <email>', {
    about: 'Show the keys, tokens and webhooks that a member made, and the database passwords they were shown',
    examples: ['members access grace@example.com'],
    async run(session, [email]) {
      const held = await session.api.get('/members/{user_id}/access', { path: await findMember(session, email) });
      session.show(held, holdingsText(held) || 'None.');
    },
  });
  verb(members, 'update <email>', {
    about: "Change a member's role; their keys and tokens follow it",
    examples: ['members update grace@example.com --role viewer --rotate'],
    flags: { role: required(role), ...endingFlags },
    async run(session, [email], flags) {
      const path = await findMember(session, email);
      const query = await endingOf(session, path, flags);
      const reply = await session.api.patch('/members/{user_id}', { path, query, body: { role: flags.role } });
      showEnded(session, reply, `${reply.email} is ${reply.role} now.`, REPEAT_WITH_ROTATE);
    },
  });
  verb(members, 'remove <email>', {
    about: 'Remove a member, and end their keys, tokens and webhooks',
    examples: ['members remove grace@example.com --rotate --grace-seconds 3600 --keep billing'],
    flags: endingFlags,
    async run(session, [email], flags) {
      const path = await findMember(session, email);
      const query = await endingOf(session, path, flags);
      previewHoldings(session, `${email} holds:`, await session.api.get('/members/{user_id}/access', { path }));
      const passwords = query.rotate ? 'are replaced' : 'go on working, unless you add --rotate';
      await session.confirm(
        `This removes ${email} from the organization, and ends their keys, tokens and webhooks but those named with --keep. The passwords they were shown ${passwords}.`,
      );
      const reply = await session.api.delete('/members/{user_id}', { path, query });
      showEnded(session, reply, `${email} is removed.`, ROTATE_EACH);
    },
  });
  verb(members, 'reset-link <email>', {
    about: "Make a single-use link that sets someone's password; for owners and the operator",
    examples: ['members reset-link grace@example.com', 'members reset-link ada@example.com --operator'],
    flags: { operator: toggle('--operator', "Use the operator's token, as happens when nobody is logged in") },
    async run(session, [email], flags) {
      const client = flags.operator || !session.token ? await session.operator() : session.api;
      const link = await client.post('/reset-links', { body: { email } });
      session.show(link, fieldsText({ url: link.url, expires_at: link.expires_at }));
      session.remark('They open it in a browser, or run `tenantry reset-password`, which asks for it.');
    },
  });

  const team = noun(program, 'team', "Roles that override members' own in the current project");
  verb(team, 'list', {
    about: 'List overrides',
    examples: ['team list'],
    run: async (session) =>
      session.table(session.api.list('/projects/{id}/team', 'team', { path: await session.project() }), [
        'email',
        'role',
      ]),
  });
  verb(team, 'set <email>', {
    about: 'Give a member another role in this project',
    examples: ['team set grace@example.com --role viewer --project shop-prod'],
    flags: { role: required(role), ...endingFlags },
    async run(session, [email], flags) {
      const member = await findMember(session, email);
      const [path, query] = [await session.project(), await endingOf(session, member, flags)];
      const reply = await session.api.post('/projects/{id}/team', {
        path,
        query,
        body: { ...member, role: flags.role },
      });
      showEnded(session, reply, `${reply.email} is ${reply.role} in this project now.`, REPEAT_WITH_ROTATE);
    },
  });
  verb(team, 'remove <email>', {
    about: "Take an override away, so that the member's own role holds",
    examples: ['team remove grace@example.com'],
    flags: endingFlags,
    async run(session, [email], flags) {
      const member = await findMember(session, email);
      const [path, query] = [{ ...(await session.project()), ...member }, await endingOf(session, member, flags)];
      const reply = await session.api.delete('/projects/{id}/team/{user_id}', { path, query });
      showEnded(session, reply, 'The override is removed.', ROTATE_EACH);
    },
  });
}
