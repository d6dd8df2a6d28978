/** Which member of each cluster is the primary, as far as this process knows. It only ever moves on to a later term. */

import { listHosts, type ServerAddress } from './server-address.js';

interface Cluster {
  primary: Pick<ServerAddress, 'host' | 'port' | 'term'>;
  cuts: Set<() => void>;
}

const clusters = new Map<string, Cluster>();

/** The address to dial. One that tells of a promotion is itself the news, and ends all work on the former primary. */
export function primaryOf(address: ServerAddress): ServerAddress {
  if (!address.hosts) return address;
  const cluster = clusterOf(address);
  const { host, port, term = '' } = address;
  const former = cluster.primary;
  if (term > (former.term ?? '')) {
    cluster.primary = { host, port, term };
    if (host !== former.host || port !== former.port) for (const cut of [...cluster.cuts]) cut();
  }
  return { ...address, ...cluster.primary };
}

/** A primary whose machine is lost closes no connection, so its users would wait for long. Returns the way to withdraw. */
export function cutOnPromotion(address: ServerAddress, cut: () => void): () => void {
  const cuts = address.hosts && clusterOf(address).cuts.add(cut);
  return () => void cuts?.delete(cut);
}

function clusterOf(address: ServerAddress): Cluster {
  const { host, port, term } = address;
  const key = listHosts(address).join();
  const cluster = clusters.get(key) ?? { primary: { host, port, term }, cuts: new Set() };
  clusters.set(key, cluster);
  return cluster;
}
