import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import {
  AbortMultipartUploadCommand,
  CreateMultipartUploadCommand,
  DeleteObjectCommand,
  GetObjectCommand,
  ListMultipartUploadsCommand,
  paginateListObjectsV2,
  S3Client,
  type S3ServiceException,
} from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import { mapLimited } from '../../shared/concurrency.js';
import type { Config } from '../../shared/config/config.js';
import type { Bytes } from '../engine/dumps.js';
import type { ObjectStore } from './object-store.js';

/** S3 allows 10,000 parts, so a file may reach 320 GB. */
const PART_BYTES = 32 << 20;
const PARTS_AT_ONCE = 2;
const DELETES_AT_ONCE = 8;
/** Forbidden, not allowed, and not implemented. */
const REFUSALS = [403, 405, 501];

export class S3Store implements ObjectStore {
  readonly #client: S3Client;
  readonly #bucket: string;
  readonly #prefix: string;

  constructor(location: string, config: Config) {
    const [bucket = '', ...path] = location.slice('s3://'.length).split('/').filter(Boolean);
    this.#bucket = bucket;
    this.#prefix = path.map((part) => `${part}/`).join('');
    // The SDK is pinned, so its notice about its own later versions would only break the log's format.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
    this.#client = new S3Client({
      region: config.backupS3Region,
      endpoint: config.backupS3Endpoint,
      forcePathStyle: config.backupS3Endpoint !== undefined,
      credentials: { accessKeyId: config.backupS3AccessKey ?? '', secretAccessKey: config.backupS3SecretKey ?? '' },
      defaultsMode: 'standard',
      // Not every S3 server knows the SDK's newer checksums, and the files carry their own.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      requestHandler: { connectionTimeout: 5_000, socketTimeout: 120_000 },
    });
  }

  async put(key: string, content: Bytes): Promise<void> {
    const Body = Readable.from(content, { objectMode: false });
    const params = { ...this.#object(key), Body };
    try {
      await new Upload({ client: this.#client, params, partSize: PART_BYTES, queueSize: PARTS_AT_ONCE }).done();
    } finally {
      Body.destroy();
    }
  }

  async *get(key: string): AsyncGenerator<Buffer> {
    const { Body } = await this.#client.send(new GetObjectCommand(this.#object(key)));
    yield* Body as Readable;
  }

  async list(folder: string): Promise<string[]> {
    const keys: string[] = [];
    for await (const page of paginateListObjectsV2({ client: this.#client }, this.#under(folder))) {
      for (const { Key = '' } of page.Contents ?? []) keys.push(Key.slice(this.#prefix.length));
    }
    return keys;
  }

  async remove(key: string): Promise<void> {
    await this.#client.send(new DeleteObjectCommand(this.#object(key)));
  }

  async removeFolder(folder: string): Promise<void> {
    await mapLimited(await this.list(folder), DELETES_AT_ONCE, (key) => this.remove(key));
    // Parts of a cut-off upload are encrypted and can never be read, so they must not hold up a deletion for ever.
    await this.#abortUploads(folder).catch((error: unknown) => {
      if (!REFUSALS.includes((error as S3ServiceException).$metadata?.httpStatusCode ?? 0)) throw error;
    });
  }

  trials(folder: string): Record<string, () => Promise<unknown>> {
    const key = `${folder}/file`;
    return {
      's3:PutObject': () => this.put(key, Readable.from([Buffer.from('trial')])),
      's3:GetObject': () => buffer(this.get(key)),
      's3:ListBucket': () => this.list(folder),
      's3:DeleteObject': () => this.remove(key),
      's3:ListBucketMultipartUploads': () => this.#client.send(new ListMultipartUploadsCommand(this.#under(folder))),
      's3:AbortMultipartUpload': async () => {
        const { UploadId } = await this.#client.send(new CreateMultipartUploadCommand(this.#object(key)));
        await this.#client.send(new AbortMultipartUploadCommand({ ...this.#object(key), UploadId }));
      },
    };
  }

  async #abortUploads(folder: string): Promise<void> {
    const { Uploads = [] } = await this.#client.send(new ListMultipartUploadsCommand(this.#under(folder)));
    for (const { Key, UploadId } of Uploads) {
      await this.#client.send(new AbortMultipartUploadCommand({ Bucket: this.#bucket, Key, UploadId }));
    }
  }

  #object(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.#bucket, Key: this.#prefix + key };
  }

  #under(folder: string): { Bucket: string; Prefix: string } {
    return { Bucket: this.#bucket, Prefix: `${this.#prefix}${folder}/` };
  }
}
