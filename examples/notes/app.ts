import { Hono } from 'hono';
import { getSignedCookie, setSignedCookie } from 'hono/cookie';
import { html } from 'hono/html';
import type pg from 'pg';
import { type Client, type TenantPools, TenantryError } from 'tenantry/client';

export const BLUEPRINT = 'notes';

const SIGN_UP_PAGE = html`<!doctype html><title>Notes</title><h1>Notes</h1>
  <form method="post" action="/teams"><label>Team <input name="team" required></label> <button>Start</button></form>`;

/** Notes for teams. Each team is a tenant, so no query here says whose rows it means. */
export function notesApp(tenantry: Client, pools: TenantPools<pg.Pool>, cookieSecret: string): Hono {
  const app = new Hono();

  app.post('/teams', async (c) => {
    const { team } = await c.req.parseBody();
    const body = { tenant_id: String(team), databases: [{ blueprint: BLUEPRINT }] };
    const { tenant_id } = await tenantry.post('/tenants', { body });
    // The cookie alone selects the database, so it is signed.
    await setSignedCookie(c, 'team', tenant_id, cookieSecret, { httpOnly: true, sameSite: 'Lax' });
    return c.redirect('/', 303);
  });

  app.get('/', async (c) => {
    const team = await getSignedCookie(c, cookieSecret, 'team');
    if (!team) return c.html(SIGN_UP_PAGE);
    const { rows } = await pools.use(team, (pool) =>
      pool.query<{ text: string }>('SELECT text FROM notes ORDER BY id'),
    );
    return c.html(html`<!doctype html><title>Notes</title><h1>Notes of ${team}</h1>
      <ul>${rows.map(({ text }) => html`<li>${text}</li>`)}</ul>
      <form method="post" action="/notes"><label>Note <input name="text" required></label> <button>Add</button></form>`);
  });

  app.post('/notes', async (c) => {
    const team = await getSignedCookie(c, cookieSecret, 'team');
    if (!team) return c.text('Start a team first.', 401);
    const { text } = await c.req.parseBody();
    await pools.use(team, (pool) => pool.query('INSERT INTO notes (text) VALUES ($1)', [text]));
    return c.redirect('/', 303);
  });

  return app.onError((error, c) => {
    if (error instanceof TenantryError && [400, 409].includes(error.status)) return c.text(error.message, 400);
    console.error(error);
    return c.text('Something went wrong.', 500);
  });
}
