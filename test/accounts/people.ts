import { randomHex } from '../../shared/secrets/tokens.js';
import type { Account, Api } from '../support/api.js';

export async function logIn(api: Api, login: { email: string; password: string }, invitation_token?: string) {
  return api.as((await api.as(undefined).post('/login', { ...login, invitation_token })).session_token);
}

/** Invites a new user, who signs up. `session` is their login and `key` the key from their signup. */
export async function addMember(inviter: Api, role: string) {
  const login = { email: `member-${randomHex(4)}@example.com`, password: randomHex(8) };
  const { invitation_token } = await inviter.post('/members', { email: login.email, role });
  const { api_key, user_id } = await inviter.as(undefined).post('/signup', { ...login, invitation_token });
  return { id: user_id as string, login, key: inviter.as(api_key), session: await logIn(inviter, login) };
}

export async function mint(minter: Api | Account, role: string, scope_type: string, fields: object = {}) {
  const key = await minter.post('/apikeys', { name: `${role} ${scope_type}`, role, scope_type, ...fields });
  return { ...key, api: minter.as(key.api_key) } as Record<string, any> & { api: Api };
}

export const inProject = (api: Api, project: string) => api.as(api.token, { 'x-project-id': project });

/** A reply in short, such as `409 conflict last_owner`. That a 400 is for invalid input goes without saying. */
export async function outcome(api: Api, method: string, path: string, body?: unknown) {
  const reply = await api.call(method, path, body);
  const { code, reason } = reply.body;
  return [reply.status, code, reason !== 'invalid_input' && reason].filter(Boolean).join(' ');
}
