import { integer, matching, secret, text } from '../setting.js';

export const backupSettings = {
  backupStore: matching(
    /^(s3:\/\/[a-z0-9][a-z0-9._-]+(\/[^?#]*)?|(?![a-z][a-z0-9]*:\/\/).+)$/i,
    'a folder, or a URL such as s3://bucket/prefix',
    undefined,
    'Where backups go, if not to the data directory: s3://bucket/prefix, or a folder that all admin nodes share',
  ),
  backupS3Endpoint: matching(/^https?:\/\/\S+$/i, 'an HTTP or HTTPS URL', undefined, 'S3 server, if not Amazon'),
  backupS3Region: text('us-east-1', 'Region of the S3 bucket'),
  backupS3AccessKey: secret(text(undefined, 'Access key id for the S3 bucket')),
  backupS3SecretKey: secret(text(undefined, 'Secret access key for the S3 bucket')),
  backupEveryHours: integer(
    24,
    [0, 8760],
    "Hours between automatic backups of each database; 0 turns them off, the catalog's too",
  ),
  backupKeepDays: integer(30, [1, 36_500], 'Days that a backup is kept, counted back from the newest good one'),
  backupKeepFreeMb: integer(256, [0, 1e12], 'Disk space that backups to a folder leave free'),
  verifyEveryDays: integer(
    7,
    [0, 3650],
    "Days between trial restores of each database's newest backup; 0 turns them off",
  ),
  recoveryKeepDays: integer(7, [1, 3650], 'Days that a level 2 tenant can be recovered back'),
  walArchiveSeconds: integer(60, [1, 3600], "Seconds between copies of a dedicated server's WAL to the backup store"),
  walKeepMb: integer(10_240, [64, 1e9], 'WAL that a local cluster holds back for a failing archive or a slow move'),
};
