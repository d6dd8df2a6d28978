import { createHash } from 'node:crypto';
import { randomHex } from '../../shared/secrets/tokens.js';
import type { Api } from '../support/api.js';

export const CALLBACK = 'http://127.0.0.1:9/callback';

/** An app that speaks OAuth by hand, so that a test can change any one field. */
export class App {
  readonly verifier = randomHex(32);

  constructor(
    readonly api: Api,
    readonly id: string,
    readonly redirectUri: string,
  ) {}

  static async register(api: Api, fields: Record<string, any> = {}) {
    const body = { client_name: 'Helper', redirect_uris: [CALLBACK], ...fields };
    const open = api.as(undefined);
    return new App(open, (await open.post('/oauth/register', body)).client_id, body.redirect_uris[0]);
  }

  parameters(changes: object = {}): Record<string, string> {
    const code_challenge = createHash('sha256').update(this.verifier).digest('base64url');
    const all = { response_type: 'code', client_id: this.id, redirect_uri: this.redirectUri, scope: 'project:write' };
    return JSON.parse(
      JSON.stringify({ ...all, code_challenge, code_challenge_method: 'S256', state: 'a b&c', ...changes }),
    );
  }

  async code(session: Api, project_id: string, changes: object = {}) {
    const { redirect_to } = await session.post('/oauth/consent', {
      ...this.parameters(changes),
      project_id,
      approve: true,
    });
    return new URL(redirect_to).searchParams.get('code')!;
  }

  form(path: string, fields: object) {
    const body = new URLSearchParams(JSON.parse(JSON.stringify({ client_id: this.id, ...fields })));
    return this.api.call('POST', path, String(body), { 'content-type': 'application/x-www-form-urlencoded' });
  }

  exchange(code: string, changes: object = {}) {
    const fields = {
      grant_type: 'authorization_code',
      code,
      code_verifier: this.verifier,
      redirect_uri: this.redirectUri,
    };
    return this.form('/oauth/token', { ...fields, ...changes });
  }

  refresh(refresh_token: string, changes: object = {}) {
    return this.form('/oauth/token', { grant_type: 'refresh_token', refresh_token, ...changes });
  }

  /** Its tokens, and the API as it sees it. */
  async connect(session: Api, projectId: string, scope = 'project:write') {
    const { body } = await this.exchange(await this.code(session, projectId, { scope }));
    return { ...body, api: this.api.as(body.access_token) } as {
      access_token: string;
      refresh_token: string;
      api: Api;
    };
  }
}
