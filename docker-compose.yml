# docker compose up --build --scale worker=2       a cluster, and the demo on it
# docker compose --profile airflow up --build      the same with Airflow
x-spark: &spark
  build: {context: ., dockerfile: conf/Dockerfile, target: spark}
  init: true
  user: spark
  volumes: ["data:/data"]

services:
  master:
    <<: *spark
    command: [spark-class, org.apache.spark.deploy.master.Master]
    environment:
      SPARK_MASTER_HOST: master
      SPARK_MASTER_OPTS: -Dspark.master.rest.enabled=false
    ports: ["127.0.0.1:8080:8080"]

  worker:
    <<: *spark
    command: [spark-class, org.apache.spark.deploy.worker.Worker, "spark://master:7077"]
    environment:
      SPARK_WORKER_CORES: "2"
      SPARK_WORKER_MEMORY: 2g
      SPARK_WORKER_DIR: /opt/spark/work-dir
    depends_on: [master]

  demo:
    <<: *spark
    command:
      [spark-submit, --master, "spark://master:7077", /opt/hitspark/jobs/demo.py, --scratch, /data/scratch]
    depends_on: [worker]

  # Airflow makes up its own keys and admin password at first start, and prints the password.
  airflow:
    <<: *spark
    build: {context: ., dockerfile: conf/Dockerfile, target: airflow}
    profiles: [airflow]
    command: [airflow, standalone]
    environment:
      AIRFLOW_HOME: /data/airflow
      AIRFLOW__CORE__DAGS_FOLDER: /opt/hitspark/jobs
      AIRFLOW__CORE__LOAD_EXAMPLES: "false"
      AIRFLOW_CONN_HITSPARK_SPARK: '{"conn_type": "spark", "host": "spark://master:7077"}'
    ports: ["127.0.0.1:8081:8080"]
    depends_on: [worker]

volumes:
  data:
