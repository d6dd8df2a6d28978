import { hash, randomUUID } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { SCHEMA_TRUSTED_MS } from '../../../../shared/engines/postgres/schema-lock.js';
import type { Runtime } from '../../../../shared/runtime.js';
import { announce } from '../../../routing/announce.js';
import type { Route } from '../../../routing/route.js';
import type { Backend, Row } from '../backend/backend.js';
import { AutoPrepared } from './auto-prepare.js';
import { foldName } from './settings.js';
import { fromHex, SURVEY_SQL, Survey } from './survey.js';

/** DDL that passes no proxy is noticed within this time, or by a `ServerCheck`. Only a deployment changes a tenant, and raises its epoch. */
const SURVEY_LIFE_MS = { tenant: 300_000, workspace: 2_000, branch: 2_000 };
const ANNOUNCE_EVERY_MS = 20;
const TOPIC = 'schema';
/** A check that lets resets be skipped is made once it would have paid so often in the time that it holds. */
const WORTH_A_CHECK = 8;
/** A larger catalog takes so long to read that it is read less often. */
const SMALL_CATALOG_ROWS = 5_000;
const ROWS_PER_PAUSE_MS = 100;

/** The tenants of one blueprint have the same. */
const surveys = new LRUCache<string, Survey>({ max: 200 });

/** What this process has learnt about one physical database, all of which DDL makes void. */
export class Schema {
  generation = 0;
  autoPrepared = new AutoPrepared();
  /** The latest one, even if it is out of date. */
  lastSurvey: Survey | undefined;
  #surveyValidUntil = 0;
  #surveyGeneration = -1;
  /** As of the latest survey. */
  #fingerprint = '';
  /** The server's snapshot when the fingerprint last matched, and how long after that it is not read again. */
  #snapshot = '';
  #comparedAt = Number.NEGATIVE_INFINITY;
  #pauseMs = 0;
  #vouchedUntil = 0;
  #vouchedBy: Backend | undefined;
  #asked = 0;
  #askedSince = 0;

  constructor(
    public epoch: number,
    private readonly surveyLifeMs: number,
  ) {}

  forget(): void {
    this.generation++;
    this.#vouchedUntil = 0;
    this.autoPrepared = new AutoPrepared();
  }

  /** The latest survey, unless DDL is known to have followed it. */
  get current(): Survey | undefined {
    return this.#surveyGeneration === this.generation ? this.lastSurvey : undefined;
  }

  survey(now: number): Survey | undefined {
    return now < this.#surveyValidUntil ? this.current : undefined;
  }

  /** Whether the survey has only just been held against the server. Only a busy database's is. */
  vouches(now: number): boolean {
    if (now - this.#askedSince > SCHEMA_TRUSTED_MS) {
      this.#askedSince = now;
      this.#asked = 0;
    }
    this.#asked++;
    return now < this.#vouchedUntil && !this.#vouchedBy?.ending && this.survey(now) !== undefined;
  }

  /** True once, when a check should be made so that `vouches` holds. */
  takeCheck(now: number): boolean {
    if (this.#asked < WORTH_A_CHECK || now < this.#vouchedUntil - SCHEMA_TRUSTED_MS / 2) return false;
    this.#asked = 0;
    return this.survey(now) !== undefined;
  }

  /** For a check that began at `at`, found no deployment under way, and then saw `snapshot`. */
  vouch(backend: Backend, snapshot: string, at: number): void {
    if (snapshot !== this.#snapshot || !this.current) return;
    this.#vouchedUntil = at + SCHEMA_TRUSTED_MS;
    this.#vouchedBy = backend;
  }

  mayHaveChanged(snapshot: string, now: number): boolean {
    return this.current !== undefined && snapshot !== this.#snapshot && now >= this.#comparedAt + this.#pauseMs;
  }

  compare(fingerprint: string, snapshot: string, at: number): void {
    if (this.current && fingerprint !== this.#fingerprint) this.forget();
    this.#snapshot = snapshot;
    this.#comparedAt = at;
  }

  /** Whether one of these functions may run SQL that it is given. */
  mayRunText(calls: readonly string[]): boolean {
    const routines = this.current?.routines;
    return !routines || (routines.size > 0 && calls.some((name) => routines.get(foldName(name))?.dynamic));
  }

  async takeSurvey(backend: Backend): Promise<Survey | undefined> {
    const { generation } = this;
    // Others go on with a survey that is merely old while this one is taken.
    this.#surveyValidUntil = performance.now() + this.surveyLifeMs;
    const rows = await backend.ask(SURVEY_SQL);
    if (!rows) return undefined;
    const survey = surveyOf(rows.filter(([fact]) => fact !== 'fingerprint'));
    if (generation !== this.generation) return survey;
    const fingerprint = fromHex(rows.find(([fact]) => fact === 'fingerprint')?.[2]);
    if (this.current && fingerprint !== this.#fingerprint) this.forget();
    const size = Number.parseInt(fingerprint, 10);
    this.#pauseMs = size > SMALL_CATALOG_ROWS ? size / ROWS_PER_PAUSE_MS : 0;
    this.#fingerprint = fingerprint;
    this.#snapshot = '';
    this.lastSurvey = survey;
    this.#surveyGeneration = this.generation;
    return survey;
  }
}

function surveyOf(rows: Row[]): Survey {
  const key = hash('sha256', rows.join('\n'));
  const survey = surveys.get(key) ?? new Survey(rows);
  surveys.set(key, survey);
  return survey;
}

/** Keeps each database's `Schema`, and tells the other processes of DDL that a client of this one has run. */
export class Schemas {
  readonly #known = new LRUCache<string, Schema>({ max: 20_000 });
  readonly #unannounced = new Set<string>();
  /** Marks this process's announcements, whose late echo would void what it has learnt since the change. */
  readonly #speaker = randomUUID();
  #announcing = false;

  constructor(private readonly runtime: Runtime) {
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
      await announce(this.runtime, payloads);
      await delay(ANNOUNCE_EVERY_MS, undefined, { ref: false });
    }
    this.#announcing = false;
  }
}
