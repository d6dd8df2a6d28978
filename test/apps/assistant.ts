import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import type { Api } from '../support/api.js';

/** The SDK's client, with short ways to call a tool. */
export class Assistant {
  /** Every result so far. */
  transcript = '';

  constructor(readonly client: Pick<Client, 'callTool' | 'listTools' | 'close'>) {}

  static async using(api: Api, options: ConstructorParameters<typeof Client>[1] = {}) {
    const client = new Client({ name: 'test', version: '1' }, options);
    const headers = { authorization: `Bearer ${api.token}`, ...api.headers };
    await client.connect(new StreamableHTTPClientTransport(new URL('/mcp', api.baseUrl), { requestInit: { headers } }));
    return new Assistant(client);
  }

  async call(name: string, args: Record<string, unknown> = {}) {
    const { content, isError } = await this.client.callTool({ name, arguments: args }, undefined);
    const { text } = (content as { text: string }[])[0];
    this.transcript += text;
    return { isError: Boolean(isError), text, body: JSON.parse(text) };
  }

  async ok(name: string, args: Record<string, unknown> = {}) {
    const { isError, text, body } = await this.call(name, args);
    if (isError) throw new Error(`${name} failed: ${text}`);
    return body;
  }

  async refused(name: string, args: Record<string, unknown> = {}) {
    const { isError, text, body } = await this.call(name, args);
    if (!isError) throw new Error(`${name} succeeded: ${text}`);
    return body;
  }
}

/** What an app keeps between the steps of OAuth. The SDK does the rest. */
export function memoryProvider(redirectUrl: string, client_name = 'Assistant') {
  const kept: Record<string, any> = {};
  const keep = (name: string) => (value: unknown) => {
    kept[name] = value;
  };
  return {
    kept,
    redirectUrl,
    clientMetadata: { client_name, redirect_uris: [redirectUrl], grant_types: ['authorization_code', 'refresh_token'] },
    state: () => 'the state',
    clientInformation: () => kept.client,
    saveClientInformation: keep('client'),
    tokens: () => kept.tokens,
    saveTokens: keep('tokens'),
    codeVerifier: () => kept.verifier,
    saveCodeVerifier: keep('verifier'),
    discoveryState: () => kept.discovery,
    saveDiscoveryState: keep('discovery'),
    redirectToAuthorization: keep('authorizationUrl'),
  };
}
