import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { Server } from '@modelcontextprotocol/server';
import { serveStdio } from '@modelcontextprotocol/server/stdio';
import { errorFrom } from '../../shared/client/error.js';
import { VERSION } from '../../shared/version.js';
import type { Session } from '../session.js';

/** The server's own limits end a call sooner. */
const TIMEOUT_MS = 3_600_000;

/** Offers on stdio what the server's `/mcp` offers, until standard input closes. */
export async function relay(session: Session): Promise<void> {
  const { project_id } = await session.api.get('/whoami');
  const headers = { authorization: `Bearer ${session.token}`, 'x-project-id': project_id };
  const upstream = new Client({ name: 'tenantry', version: VERSION });
  await upstream.connect(
    new StreamableHTTPClientTransport(new URL(`${session.url}/mcp`), { requestInit: { headers }, fetch: send }),
  );
  serveStdio(() => {
    const options = { capabilities: { tools: {} }, instructions: upstream.getInstructions() };
    const server = new Server({ name: 'tenantry', version: VERSION }, options);
    server.setRequestHandler('tools/list', async () => ({ tools: (await upstream.listTools()).tools }));
    server.setRequestHandler('tools/call', ({ params }, { mcpReq }) =>
      upstream.callTool(
        { name: params.name, arguments: params.arguments },
        { signal: mcpReq.signal, timeout: TIMEOUT_MS },
      ),
    );
    return server;
  });
}

/** The SDK would take a 401 for an invitation to OAuth, and drop the sentence that says what is wrong. */
async function send(url: string | URL, init?: RequestInit): Promise<Response> {
  const response = await fetch(url, init);
  if (response.status === 401) throw await errorFrom(response);
  return response;
}
