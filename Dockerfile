FROM python:3.12-slim AS build
COPY . /source
RUN python -m venv /opt/curvecheck \
    && /opt/curvecheck/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

FROM python:3.12-slim
RUN useradd --create-home --uid 10001 curvecheck
COPY --from=build /opt/curvecheck /opt/curvecheck
ENV PATH=/opt/curvecheck/bin:$PATH
USER 10001
WORKDIR /home/curvecheck
EXPOSE 8000
CMD ["curvecheck", "serve", "--host", "0.0.0.0"]
