import { randomUUID } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { sql } from 'kysely';
import { LRUCache } from 'lru-cache';
import type { Runtime } from '../../shared/runtime.js';
import type { Route } from '../routing/route.js';
import { AutoPrepared } from './auto-prepare.js';
import type { Backend } from './backend.js';
import { foldName } from './settings.js';
import { SURVEY_SQL, Survey } from './survey.js';

/** DDL that passes no proxy is noticed within this time. Only a deployment changes a tenant, and raises its epoch. */
const SURVEY_LIFE_MS = { tenant: 300_000, workspace: 2_000, branch: 2_000 };
const ANNOUNCE_EVERY_MS = 20;
const TOPIC = 'schema';

/** What this process has learnt about one physical database, all of which DDL makes void. */
export class Schema {
  generation = 0;
  autoPrepared = new AutoPrepared();
  /** The latest one, even if it is out of date. */
  lastSurvey: Survey | undefined;
  #surveyValidUntil = 0;
  #surveyGeneration = -1;

  constructor(
    public epoch: number,
    private readonly surveyLifeMs: number,
  ) {}

  forget(): void {
    this.generation++;
    this.autoPrepared = new AutoPrepared();
  }

  survey(now: number): Survey | undefined {
    return this.#surveyGeneration === this.generation && now < this.#surveyValidUntil ? this.lastSurvey : undefined;
  }

  /** Whether one of these functions may run SQL that it is given. */
  mayRunText(calls: readonly string[]): boolean {
    const routines = this.#surveyGeneration === this.generation ? this.lastSurvey?.routines : undefined;
    return !routines || (routines.size > 0 && calls.some((name) => routines.get(foldName(name))?.dynamic));
  }

  async takeSurvey(backend: Backend): Promise<Survey | undefined> {
    const { generation } = this;
    // Others go on with a survey that is merely old while this one is taken.
    this.#surveyValidUntil = performance.now() + this.surveyLifeMs;
    const rows = await backend.ask(SURVEY_SQL);
    if (!rows) return undefined;
    const survey = new Survey(rows);
    if (generation === this.generation) {
      this.lastSurvey = survey;
      this.#surveyGeneration = generation;
    }
    return survey;
  }
}

/** Keeps each database's `Schema`, and tells the other processes of DDL that a client of this one has run. */
export class Schemas {
  readonly #known = new LRUCache<string, Schema>({ max: 20_000 });
  readonly #unannounced = new Set<string>();
  /** Marks this process's announcements, whose late echo would void what it has learnt since the change. */
  readonly #speaker = randomUUID();
  #announcing = false;

  constructor(private readonly runtime: Pick<Runtime, 'catalog' | 'changes' | 'log'>) {
    runtime.changes.on('change', (topic, news) => {
      if (topic !== TOPIC) return;
      const [id = '', speaker] = news.split(' ');
      if (speaker !== this.#speaker) this.#known.peek(id)?.forget();
    });
    runtime.changes.on('resync', () => {
      for (const schema of this.#known.values()) schema.forget();
    });
  }

  of({ database, schemaEpoch, kind }: Route): Schema {
    const schema = this.#known.get(database.id) ?? new Schema(schemaEpoch, SURVEY_LIFE_MS[kind]);
    if (!this.#known.has(database.id)) this.#known.set(database.id, schema);
    if (schema.epoch !== schemaEpoch) schema.forget();
    schema.epoch = schemaEpoch;
    return schema;
  }

  changed(route: Route): void {
    this.of(route).forget();
    this.#unannounced.add(route.database.id);
    if (!this.#announcing) void this.#announce();
  }

  async #announce(): Promise<void> {
    this.#announcing = true;
    while (this.#unannounced.size > 0) {
      const payloads = [...this.#unannounced].map((id) => `${TOPIC}:${id} ${this.#speaker}`);
      this.#unannounced.clear();
      await sql`SELECT pg_notify('tenantry_changes', payload) FROM unnest(${payloads}::text[]) payload`
        .execute(this.runtime.catalog)
        .catch((err: unknown) => this.runtime.log.debug({ err }, 'could not announce a change of schema'));
      await delay(ANNOUNCE_EVERY_MS, undefined, { ref: false });
    }
    this.#announcing = false;
  }
}
