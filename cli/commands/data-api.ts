import type { Command } from 'commander';
import { list, noun, number, text, toggle, verb, withDefault } from '../define.js';
import { fieldsText } from '../terminal/output.js';
import { idByName } from './holdings.js';

export function addDataApiCommands(program: Command): void {
  const tokens = noun(program, 'tokens', 'Data API tokens, for browsers and serverless code');
  verb(tokens, 'list', {
    about: 'List tokens, masked',
    examples: ['tokens list'],
    run: async (session) =>
      session.table(session.api.list('/projects/{id}/data-api/tokens', 'tokens', { path: await session.project() }), [
        'token_id',
        'name',
        'status',
        'scopes',
        'branches',
        'tenants',
        'last_used_at',
      ]),
  });
  verb(tokens, 'create <name>', {
    about: 'Create a token; it reaches the branch main unless you name others',
    examples: ['tokens create acme-browser --tenant acme --scope query:read,query:write'],
    flags: {
      scope: withDefault(list('--scope <scope>', 'query:read, query:write, query:admin or data:export'), [
        'query:read',
      ]),
      branch: list('--branch <name>', "Branches that it reaches, or '*'"),
      tenant: list('--tenant <id>', "Tenants that it reaches, or '*'"),
      requestsPerMinute: number('--requests-per-minute <count>', 'Its rate limit'),
      rowsPerQuery: number('--rows-per-query <count>', 'Its row limit'),
      timeoutMs: number('--timeout-ms <ms>', 'Its time limit'),
      expiresAt: text('--expires-at <time>', 'Such as 2030-01-31T00:00:00Z'),
      allowLiterals: toggle('--allow-literals', 'Allow values in the SQL text'),
    },
    async run(session, [name], flags) {
      const body = {
        name,
        scopes: flags.scope as 'query:read'[],
        branches: flags.branch,
        tenants: flags.tenant,
        rate_limit: {
          requests_per_minute: flags.requestsPerMinute,
          rows_per_query: flags.rowsPerQuery,
          timeout_ms: flags.timeoutMs,
        },
        expires_at: flags.expiresAt,
        allow_literals: flags.allowLiterals,
      };
      const token = await session.api.post('/projects/{id}/data-api/tokens', { path: await session.project(), body });
      session.show(token, fieldsText({ token_id: token.token_id, token: token.token }));
      session.remark('The token is shown only this once.');
    },
  });
  verb(tokens, 'revoke <id-or-name>', {
    about: 'Revoke a token',
    examples: ['tokens revoke storefront --yes'],
    async run(session, [given]) {
      const project = await session.project();
      const all = session.api.list('/projects/{id}/data-api/tokens', 'tokens', { path: project });
      const token_id = await idByName('token', given, all, (one) => one.status === 'active' && one.token_id);
      await session.confirm('This revokes the token for good.');
      const path = { ...project, token_id };
      const token = await session.api.delete('/projects/{id}/data-api/tokens/{token_id}', { path });
      session.done(token, `Token "${token.name}" is revoked.`);
    },
  });

  const cors = noun(program, 'cors', 'Which web pages may call the Data API', 'cors');
  verb(cors, 'show', {
    about: 'Show the CORS rules',
    examples: ['cors show'],
    run: async (session) =>
      session.show(await session.api.get('/projects/{id}/data-api/cors', { path: await session.project() })),
  });
  verb(cors, 'set [origins...]', {
    about: 'Replace the CORS rules; with no origin, no page may call',
    examples: ["cors set https://app.example.com 'https://*.example.com'"],
    flags: {
      method: list('--method <method>', 'Allowed methods'),
      header: list('--header <name>', 'Allowed request headers'),
      expose: list('--expose <name>', 'Reply headers that pages may read'),
      maxAge: number('--max-age <seconds>', 'How long browsers keep a preflight'),
      credentials: toggle('--credentials', 'Allow cookies and HTTP authentication'),
    },
    async run(session, [allowed_origins], flags) {
      const body = {
        allowed_origins,
        allowed_methods: flags.method as 'POST'[] | undefined,
        allowed_headers: flags.header,
        exposed_headers: flags.expose,
        max_age: flags.maxAge,
        allow_credentials: flags.credentials,
      };
      session.show(await session.api.put('/projects/{id}/data-api/cors', { path: await session.project(), body }));
    },
  });
}
