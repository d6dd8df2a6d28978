/** A schema import runs through the proxy, which checks and captures its commands as it does any client's. */

import { readFile } from 'node:fs/promises';
import type { Document } from 'bson';
import type { ApplySchema, SchemaReport, SchemaSource } from '../../../engine/imports.js';
import { type Result, type StepRun, summarize } from '../../../imports/schema/report.js';
import { type Step, stepsOfScript } from '../../../imports/schema/steps.js';
import type { Services } from '../../../services.js';
import { outlineOf, partsOf } from '../language/outline.js';
import { print, readScript } from '../language/script.js';
import { commandsToSend } from '../queries/execute.js';
import { CommandFailure, throwQueryFailure } from '../queries/failures.js';
import { Session } from '../queries/session.js';
import { type Collection, commandsFor, listCollections } from '../schema/shape.js';
import { withDatabase } from '../servers/connections.js';
import { readCollectionFields } from './collection-fields.js';
import type { MongoSource } from './login.js';
import { withSourceDatabase } from './source.js';

const EXISTS: Result = { status: 'skipped', reason: 'It already exists, and stays as it is.' };

type ImportStep = Step & { commands: Document[]; asCommand?: boolean };
type MongoSchemaSource = SchemaSource<MongoSource, { collections: string }>;

export async function readSchema(services: Services, source: MongoSchemaSource): Promise<ApplySchema> {
  const steps = await stepsOf(services, source);
  return async ({ database, asCaller }, onEnd) => {
    const listed = await withDatabase(services, database, 'owner', (db) => listCollections(db));
    const existing = new Set(listed.map(({ name }) => name));
    const session = await Session.open(services.gateway, asCaller).catch(throwQueryFailure);
    let report: SchemaReport | undefined;
    try {
      report = summarize(await runSteps(session, steps, existing).catch(throwQueryFailure));
      return report;
    } finally {
      session.close();
      await onEnd(report);
    }
  };
}

async function stepsOf(services: Services, source: MongoSchemaSource): Promise<ImportStep[]> {
  const making = (collections: Collection[]): ImportStep[] =>
    collections.flatMap(commandsFor).map((command) => ({ text: print(command), commands: [command] }));
  if ('collections' in source) return making(readCollectionFields(source.collections));
  if ('login' in source) return making(await withSourceDatabase(services, source.login, (live) => live.collections()));
  const script =
    'script' in source
      ? source.script
      : await readFile(new URL(`./templates/${source.template}.mongosh`, import.meta.url), 'utf8');
  return stepsOfScript(script, (text) => readScript(text));
}

async function runSteps(session: Session, steps: ImportStep[], existing: Set<string>): Promise<StepRun[]> {
  const runs: StepRun[] = [];
  const refused = new Set<string>();
  for (const step of steps) {
    for (const command of commandsToSend(step, session.database).flatMap(partsOf)) {
      const { name, collection } = outlineOf(command);
      // The server would make it for an index or a document, without its options.
      const result: Result = refused.has(collection)
        ? { status: 'skipped', reason: 'Its collection could not be created.' }
        : await attempt(session, command, existing);
      if (name === 'create' && result.status === 'failed') refused.add(collection);
      runs.push({ step, result });
    }
  }
  return runs;
}

async function attempt(session: Session, command: Document, existing: Set<string>): Promise<Result> {
  const { name, kind, collection } = outlineOf(command);
  if (!kind) return { status: 'skipped', reason: 'It changes nothing.' };
  if (name === 'create' && existing.has(collection)) return EXISTS;
  try {
    if ((await session.command(command)).includes('all indexes already exist')) return EXISTS;
  } catch (error) {
    if (!(error instanceof CommandFailure) || error.isUnavailable) throw error;
    return { status: 'failed', error: error.message };
  }
  if (name === 'drop' || name === 'renameCollection') existing.delete(collection);
  const isNew = /^(create|createIndexes|insert)$/.test(name) && !existing.has(collection);
  if (isNew || name === 'renameCollection') existing.add(command.to ?? collection);
  return { status: 'executed', kind: name, table: isNew && !command.viewOn ? collection : undefined };
}
