import { sql } from 'kysely';
import { z } from 'zod';
import { flag, timeInput, timestamp } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import type { Subject } from '../subject.js';

const UNIT_MS = { m: 60_000, h: 3_600_000, d: 86_400_000 };

const since = z.preprocess(
  (given) => {
    const text = String(given).trim();
    const [, count, unit] = /^(\d{1,4})([mhd])$/.exec(text) ?? [];
    if (unit) return new Date(Date.now() - Number(count) * UNIT_MS[unit as keyof typeof UNIT_MS]).toISOString();
    // A zone's plus sign that was not escaped arrives as a space.
    return text.replace(/ (?=\d\d:\d\d$)/, '+');
  },
  z.iso
    .datetime({ offset: true, error: 'must be a span such as 90m, 24h or 7d, or a time such as 2030-01-31T12:00:00Z' })
    .pipe(timeInput),
);

const eventReply = z.object({
  event: z.string(),
  timestamp,
  topic: z.string().nullable().describe('What it is about, where its name does not say'),
  actor: z.string(),
  actor_name: z.string().describe("The user's address, or the key's or token's name, at that time"),
  request_id: z.string().nullable(),
  details: z.record(z.string(), z.unknown()),
});

const DATA_API_CALL = 'data_api.query.executed';

const actorName = sql<string>`coalesce(actor_name, name_of_actor(actor), actor)`;
const topic = sql<string | null>`CASE WHEN event = 'data_api.cors.updated'
  OR (event = 'project.updated' AND details ?| ARRAY['network_mode', 'allowed_cidrs']) THEN 'network' END`;

const listEvents = route({
  method: 'get',
  path: '/projects/{id}/audit',
  summary: "List a project's audit trail, newest first",
  afterDeletion: true,
  query: pageQuery.extend({
    event: z.string().trim().optional(),
    actor: z.string().trim().optional(),
    search: z
      .string()
      .trim()
      .max(100)
      .optional()
      .describe("Words, or parts of them, in the event, its actor's name or its details"),
    calls: flag.optional().describe('With false, Data API calls are left out'),
    since: since.optional().describe('An RFC 3339 time, or a span such as 90m, 24h or 7d'),
  }),
  reply: pageReply.extend({ events: z.array(eventReply) }),
  async handle({ services, project, query }) {
    let events = services.catalog
      .selectFrom('audit_events')
      .select(['event', 'created_at as timestamp', 'actor', 'request_id', 'details'])
      .select([actorName.as('actor_name'), topic.as('topic')])
      .where((eb) => eb.and({ project_id: project.id, event: query.event, actor: query.actor }));
    if (query.since) events = events.where('created_at', '>=', query.since);
    if (query.calls === false) events = events.where('event', '<>', sql.lit(DATA_API_CALL));
    for (const word of query.search?.split(/\s+/) ?? []) {
      const text = sql`lower(concat_ws(' ', event, ${topic}, ${actorName}, details))`;
      events = events.where(sql<boolean>`strpos(${text}, lower(${word})) > 0`);
    }
    const { rows, page } = await paginate(events, query, ['id'], 'desc');
    return { events: rows, ...page };
  },
});

export const audit: Subject = { name: 'Audit', routes: [listEvents] };
