import type { Command } from 'commander';
import { choice, noun, required, verb, withDefault } from '../define.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';
import { fieldsText } from '../terminal/output.js';

const role = choice('--role <role>', 'Their role', ['owner', 'admin', 'member', 'viewer']);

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
      session.remark('They pass it to `tenantry signup --invitation` or `tenantry login --invitation`.');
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
  verb(members, 'update <email>', {
    about: "Change a member's role",
    examples: ['members update grace@example.com --role viewer'],
    flags: { role: required(role) },
    run: async (session, [email], body) =>
      session.show(await session.api.patch('/members/{user_id}', { path: await findMember(session, email), body })),
  });
  verb(members, 'remove <email>', {
    about: 'Remove a member',
    examples: ['members remove grace@example.com'],
    async run(session, [email]) {
      const path = await findMember(session, email);
      await session.confirm(`This removes ${email} from the organization.`);
      session.done(await session.api.delete('/members/{user_id}', { path }), `${email} is removed.`);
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
    flags: { role: required(role) },
    run: async (session, [email], flags) =>
      session.show(
        await session.api.post('/projects/{id}/team', { path: await session.project(), body: { email, ...flags } }),
      ),
  });
  verb(team, 'remove <email>', {
    about: "Take an override away, so that the member's own role holds",
    examples: ['team remove grace@example.com'],
    async run(session, [email]) {
      const path = { ...(await session.project()), ...(await findMember(session, email)) };
      session.done(await session.api.delete('/projects/{id}/team/{user_id}', { path }), 'The override is removed.');
    },
  });
}
