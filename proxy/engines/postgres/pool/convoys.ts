import type { Waiter } from '../../../pool/slots.js';
import type { Backend } from '../backend/backend.js';
import type { Schema } from '../state/schemas.js';
import type { PostgresClient } from './client.js';
import { Convoy, type Ride } from './read-batch.js';

const MAX_RIDERS = 16;
/** Reads that take longer than this may be waiting for a disk, and are better spread over the backends. */
const SLOW_READ_MS = 1;
const BARRED_MS = 5_000;

/** A ride lapses when the schema changes while its client waits. */
export function rideOf(client: PostgresClient, schema: Schema): Ride | undefined {
  const candidate = client.ride?.candidate;
  if (candidate && schema.autoPrepared.known(candidate.definition) !== candidate) client.ride = undefined;
  return client.ride;
}

/** Forms convoys from the queue of one pool, and puts their clients back in it when one fails. */
export class Convoys {
  /** One was too slow or too large. */
  barredUntil = 0;
  #readsAreSlow = false;

  constructor(private readonly waiting: Waiter<PostgresClient>[]) {}

  /** Takes the waiter at `first` out of the queue, with the later ones that can go with it. */
  board(
    first: number,
    schema: Schema,
    idleBackends: number,
    suits: (client: PostgresClient) => boolean,
  ): Waiter<PostgresClient>[] {
    const { waiting } = this;
    const riders = [waiting[first] as Waiter<PostgresClient>];
    const { settingsKey } = (waiting[first] as Waiter<PostgresClient>).client;
    const room = this.#readsAreSlow ? Math.min(MAX_RIDERS, waiting.length / (idleBackends + 1)) : MAX_RIDERS;
    let kept = first;
    for (let index = first + 1; index < waiting.length; index++) {
      const waiter = waiting[index] as Waiter<PostgresClient>;
      const { client } = waiter;
      const fits =
        riders.length < room && rideOf(client, schema) && client.settingsKey === settingsKey && suits(client);
      if (fits) riders.push(waiter);
      else waiting[kept++] = waiter;
    }
    waiting.length = kept;
    return riders;
  }

  /** Calls `onEnd` once the backend is free again, or gone. */
  send(riders: Waiter<PostgresClient>[], backend: Backend, schema: Schema, onEnd: () => void): void {
    const rides = riders.map(({ client }) => client.ride as Ride);
    const convoy = new Convoy(backend, rides, (ending, msEach) => {
      if (ending === 'done') this.#readsAreSlow = msEach > SLOW_READ_MS;
      else {
        if (ending === 'unsuited') this.barredUntil = performance.now() + BARRED_MS;
        this.waiting.unshift(...riders.filter(({ client }, index) => client.ride === rides[index]));
        for (const { client } of this.waiting) client.ride = undefined;
      }
      onEnd();
    });
    convoy.start(schema);
  }
}
