import { Readable } from 'node:stream';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { Server } from '@modelcontextprotocol/server';
import { StdioServerTransport, serveStdio } from '@modelcontextprotocol/server/stdio';
import { lines } from '../../shared/client/data.js';
import { errorFrom } from '../../shared/client/error.js';
import { memberOf, RawJson, stringify } from '../../shared/raw-json.js';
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
  const serve = (): Server => {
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
  };
  const input = Readable.from(lines(Readable.toWeb(process.stdin) as ReadableStream<Uint8Array>));
  serveStdio(serve, { transport: new StdioServerTransport(input.map((line) => Buffer.from(`${packed(line)}\n`))) });
}

/** The SDK would round long numbers, so a call's arguments pass through it as their source text. */
function packed(line: string): string {
  try {
    const message = JSON.parse(line);
    if (message.method !== 'tools/call') return line;
    const source = memberOf(memberOf(line, 'params') ?? '{}', 'arguments');
    if (!source?.startsWith('{')) return line;
    return JSON.stringify({ ...message, params: { ...message.params, arguments: { source } } });
  } catch {
    // What is no message is the SDK's to deal with.
    return line;
  }
}

function unpacked(body: string): string {
  const message = JSON.parse(body);
  if (message.method !== 'tools/call' || !message.params.arguments) return body;
  return stringify({
    ...message,
    params: { ...message.params, arguments: new RawJson(message.params.arguments.source) },
  });
}

/** The SDK would take a 401 for an invitation to OAuth, and drop the sentence that says what is wrong. */
async function send(url: string | URL, init?: RequestInit): Promise<Response> {
  const response = await fetch(url, { ...init, body: init?.body && unpacked(String(init.body)) });
  if (response.status === 401) throw await errorFrom(response);
  return response;
}
